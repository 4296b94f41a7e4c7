//! Deleting what an erased merchant left, which nobody can read any more.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{Flow, Task};
use crate::domain::effects::Effects;
use crate::service::context::Context;
use crate::store::config::erasures::{self, Erasure};
use crate::store::config::health;
use crate::store::log::removal;
use crate::store::queue::{cancel, outbox};
use crate::store::sql::{Lock, Result, Tx};

/// What is left is its progress. The job has the id of its row in `merchant_erasures`.
#[derive(Serialize, Deserialize)]
pub struct Erase {}

impl Task for Erase {
    const KIND: &str = "erase";
    type Prepared = Option<Erasure>;

    async fn prepare(&mut self, context: &Context, id: Uuid) -> Result<Option<Erasure>> {
        erasures::find(&context.db, id).await
    }

    async fn apply(&mut self, erasure: Option<Erasure>, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let Some(erasure) = erasure else { return Ok(Flow::Finished) };
        if !tx.try_lock(Lock::Removal).await? {
            return Ok(Flow::GiveWay);
        }
        let uids = removal::next_erased_events(tx, &erasure).await?;
        if !uids.is_empty() {
            let links = removal::deliveries_of(tx, &uids).await?;
            // Cancelling keeps the backlog's count true.
            cancel::cancel(tx, links.iter().filter(|link| link.in_queue).map(|link| link.id).collect(), effects)
                .await?;
            return Ok(if removal::remove_events(tx, &uids, &links).await? { Flow::More } else { Flow::GiveWay });
        }
        let rejected =
            outbox::rejected_of_merchant(tx, &erasure.merchant_id, Uuid::nil(), erasure.last_event_uid).await?;
        if !rejected.is_empty() {
            return outbox::delete_rejected(tx, rejected).await.map(|()| Flow::More);
        }
        // Only now, since an attempt that was in flight may have written a webhook's health.
        health::forget(tx, erasure.webhook_numbers).await?;
        erasures::delete(tx, erasure.uid).await?;
        tracing::info!(merchant_id = erasure.merchant_id, "erased a merchant");
        Ok(Flow::Finished)
    }
}
