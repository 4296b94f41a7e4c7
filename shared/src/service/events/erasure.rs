//! Erasing one event's data, or one answer.

use crate::domain::access::audit::Deed;
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Event;
use crate::domain::history::delivery::Delivery;
use crate::service::handle::Store;
use crate::store::events;
use crate::store::history::{attempts, removal};
use crate::store::queue::cancel;
use crate::store::sql::{Result, despite_races};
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
            let is_news = events::erase_data(&mut tx, event.uid, effects.now).await?;
            let links = removal::deliveries_of(&mut tx, &[event.uid]).await?;
            for link in links.iter().filter(|link| link.in_queue) {
                // Its dispatcher may have read it ahead.
                webhooks::touch(&mut tx, link.webhook_number, &mut effects).await?;
            }
            let ids = Vec::from_iter(links.iter().map(|link| link.id));
            cancel::cancel(&mut tx, ids.clone(), &mut effects).await?;
            attempts::erase_exchanges(&mut tx, ids, event.content.callback_url.as_deref()).await?;
            if is_news {
                let deed = Deed::new("event.erased", Some(&event.content.merchant_id), Some(&event.id));
                self.audit(&mut tx, deed.in_mode(Mode::of(event.content.livemode))).await?;
            }
            self.commit(tx, effects).await
        })
        .await?;
        self.scrub_after_erasure().await;
        Ok(())
    }
}
