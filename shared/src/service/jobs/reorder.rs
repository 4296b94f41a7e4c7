//! Applying a change of a webhook's `ordered` to what already waits.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{Flow, Task};
use crate::base::time::Time;
use crate::domain::history::delivery::DeliveryStatus;
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::store::queue::ordering;
use crate::store::sql::{Result, Tx};
use crate::store::webhooks;

#[derive(Serialize, Deserialize)]
pub struct Reorder {
    webhook_number: i64,
    ordered: bool,
    /// Pending ones come first, since one in flight may become a retrying one meanwhile.
    status: DeliveryStatus,
    after: Uuid,
}

impl Reorder {
    /// No merchant's id starts so, and so the webhook does not wait for its merchant's other jobs.
    pub fn owner(webhook_number: i64) -> String {
        format!("\x0b{webhook_number}")
    }

    /// If `ordered`, this also holds the webhook's sending back until the job has ended.
    pub async fn begin(tx: &mut Tx, webhook_number: i64, ordered: bool) -> Result<Reorder> {
        webhooks::count_reordering(tx, webhook_number, ordered.into()).await?;
        Ok(Reorder { webhook_number, ordered, status: DeliveryStatus::Pending, after: Uuid::nil() })
    }
}

impl Task for Reorder {
    const KIND: &str = "reorder";
    type Prepared = ();

    async fn prepare(&mut self, _: &Context, _: Uuid) -> Result<()> {
        Ok(())
    }

    async fn apply(&mut self, (): (), tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let number = self.webhook_number;
        if !self.ordered {
            // It has been switched on again, and that job may have run first.
            if !webhooks::ordered_among(tx, [number].into()).await?.is_empty() {
                return Ok(Flow::Finished);
            }
            // What was parked is due again from when it first was.
            effects.wake(number, Time(1));
            return Ok(if ordering::remove_keys(tx, number).await? { Flow::More } else { Flow::Finished });
        }
        match ordering::add_keys(tx, number, self.status.as_str(), self.after).await? {
            Some(last) => self.after = last,
            None if self.status == DeliveryStatus::Pending => {
                (self.status, self.after) = (DeliveryStatus::Retrying, Uuid::nil());
            }
            None => {
                webhooks::touch(tx, number, effects).await?;
                return webhooks::count_reordering(tx, number, -1).await.map(|()| Flow::Finished);
            }
        }
        Ok(Flow::More)
    }
}
