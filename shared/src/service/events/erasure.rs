//! Erasing one event's data, with all that was made from it.

use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Event;
use crate::domain::queue::effects::Effects;
use crate::store::access::audit;
use crate::store::events;
use crate::store::history::tombstones::{self, Erased};
use crate::store::history::{attempts, removal};
use crate::store::queue::cancel;
use crate::store::sql::{Result, Tx};
use crate::store::webhooks;

pub async fn erase(tx: &mut Tx, event: &Event, actor: &Actor, effects: &mut Effects) -> Result<()> {
    let is_news = events::erase_data(tx, event.uid, effects.now).await?;
    let links = removal::deliveries_of(tx, &[event.uid]).await?;
    for link in links.iter().filter(|link| link.in_queue) {
        // Its dispatcher may have read it ahead.
        webhooks::touch(tx, link.webhook_number, effects).await?;
    }
    let ids = Vec::from_iter(links.iter().map(|link| link.id));
    cancel::cancel(tx, ids.clone(), effects).await?;
    attempts::erase_exchanges(tx, ids, event.content.callback_url.as_deref()).await?;
    tombstones::add(tx, Erased::Event(event.uid), event.uid).await?;
    let deed = Deed::new("event.erased", Some(&event.content.merchant_id), Some(&event.id));
    deed.log_if_lasting();
    if is_news {
        audit::insert(tx, actor, deed.in_mode(Mode::of(event.content.livemode)), effects.now).await?;
    }
    Ok(())
}
