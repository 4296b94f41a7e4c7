//! Asking for an erasure: of one answer, of one event's data, or of every event with a reference.

use serde_json::{Value, json};

use super::erasure::erase;
use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Event;
use crate::domain::history::delivery::Delivery;
use crate::domain::jobs::bulk::{BulkJob, DryRun, Order};
use crate::service::handle::Store;
use crate::service::jobs::erase_reference::{self, next_events};
use crate::store::history::attempts;
use crate::store::history::tombstones::{self, Erased};
use crate::store::jobs;
use crate::store::sql::{Result, despite_races};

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

    /// How many events `start_erasure` would erase now. `paths` are those of references.
    pub async fn count_erasable(&self, order: &Order, reference: &str, paths: &[String]) -> Result<DryRun> {
        let (mut matched, mut before) = (0, None);
        loop {
            let (found, last) = next_events(self, order, reference, paths, before).await?;
            (matched, before) = (matched + found.len() as u64, last);
            if before.is_none() {
                return Ok(DryRun { matched, ..DryRun::default() });
            }
        }
    }

    /// Neither the job nor the audit log shows the reference.
    pub async fn start_erasure(&self, order: Order, reference: &str) -> Result<Option<BulkJob>> {
        let (mut tx, id, merchant_id) = (self.write().await?, self.new_id(), order.merchant_id.clone());
        let deed = Deed::new("job.started", merchant_id.as_deref(), Some(id)).changing(&Value::Null, &json!(order));
        erase_reference::start(&mut tx, id, order, reference).await?;
        if jobs::list_for(&mut tx, id, merchant_id.as_deref(), self.mode).await? {
            tombstones::add(&mut tx, Erased::Reference(merchant_id.as_deref(), reference), id).await?;
            self.audit(&mut tx, deed).await?;
            tx.commit().await?;
        } else {
            drop(tx);
        }
        let job = self.job(&Scope::All, id).await;
        self.new_job.notify_one();
        job
    }
}
