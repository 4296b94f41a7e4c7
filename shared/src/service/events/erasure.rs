//! Erasing one event's data, or one answer.

use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Event;
use crate::domain::history::delivery::Delivery;
use crate::domain::queue::effects::Effects;
use crate::service::handle::Store;
use crate::store::access::audit;
use crate::store::events;
use crate::store::history::tombstones::{self, Erased};
use crate::store::history::{attempts, removal};
use crate::store::queue::cancel;
use crate::store::sql::{Result, Tx, despite_races};
use crate::store::webhooks;

impl Store {
    /// Erases what the receiver answered to one attempt.
    pub async fn erase_answer(&self, delivery: &Delivery, number: u32) -> Result<()> {
        let (mut tx, deed) =
            (self.write().await?, Deed::new("attempt.erased", Some(&delivery.merchant_id), Some(delivery.id)));
        attempts::erase_answer(&mut tx, delivery.id, number).await?;
        self.audit(&mut tx, deed.in_mode(Mode::of(delivery.livemode))).await?;
        tx.commit().await?;
        self.scrub_after_erasure().await;
        Ok(())
    }

    /// Erases the event's data, the requests made from it and their answers, and cancels its deliveries that wait. Doing
    /// it again takes away what an earlier format left.
    pub async fn erase_event_data(&self, event: &Event) -> Result<()> {
        despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            erase(&mut tx, event, &self.actor(), &mut effects).await?;
            self.commit(tx, effects).await
        })
        .await?;
        self.scrub_after_erasure().await;
        Ok(())
    }
}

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
