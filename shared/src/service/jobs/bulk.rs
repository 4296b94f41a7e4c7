//! A job that people start: one action on the deliveries of some webhooks.

use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::recover::{Chunk, Walk};
use super::sweep::Sweep;
use super::task::{Flow, Task};
use crate::base::time::Time;
use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::key::Scope;
use crate::domain::jobs::bulk::Order;
use crate::domain::queue::effects::Effects;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::context::Context;
use crate::store::access::audit;
use crate::store::health;
use crate::store::sql::{Result, Tx};
use crate::store::webhooks;

const READS_A_STEP: usize = 4;

#[derive(Serialize, Deserialize)]
pub struct Bulk {
    pub(super) order: Order,
    #[serde(flatten)]
    pub(super) sweep: Sweep,
    /// Goes ahead of `sweep` until it knows the total.
    pub(super) counter: Option<Sweep>,
    pub(super) total: Option<u64>,
    /// Its webhook was not active, and is to be made so at the end.
    #[serde(default)]
    pub(super) activates: bool,
    /// Set for a webhook that was disabled, until the first step.
    pub(super) starts_at: Option<Time>,
}

pub enum Next {
    Work(Chunk),
    /// With the webhook to make active, if any.
    End(Option<Webhook>),
}

impl Bulk {
    pub(super) fn new(order: Order, sweep: Sweep) -> Bulk {
        Bulk { order, sweep, counter: None, total: None, activates: false, starts_at: None }
    }

    pub(super) async fn count_on(&mut self, context: &Context, reads: usize) -> Result<()> {
        if let Some(counter) = &mut self.counter
            && counter.count_on(context, &self.order, reads).await?
        {
            (self.total, self.counter) = (Some(counter.so_far().matched), None);
        }
        Ok(())
    }
}

impl Task for Bulk {
    const KIND: &str = "bulk";
    type Prepared = Next;

    fn starts_at(&self) -> Option<Time> {
        self.starts_at
    }

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Next> {
        if self.starts_at.take().is_some() {
            // Whatever is published from here on has its delivery.
            self.sweep.walk.end = Walk::end_of(self.order.until, context.clock.now());
        }
        self.count_on(context, READS_A_STEP).await?;
        Ok(match (self.sweep.next(context, &self.order).await?, self.order.webhook_id.filter(|_| self.activates)) {
            (Some(chunk), _) => Next::Work(chunk),
            (None, Some(id)) => {
                Next::End(webhooks::find((&context.db).into(), &context.cipher, &Scope::All, id).await?)
            }
            (None, None) => Next::End(None),
        })
    }

    async fn apply(&mut self, next: Next, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        match next {
            Next::Work(Some(found)) => self.sweep.walk.apply(self.order.action, found, tx, effects).await?,
            Next::Work(None) => self.sweep.walk.end(tx, effects).await?,
            Next::End(webhook) => {
                if let Some(webhook) = webhook.filter(|webhook| !webhook.settings.secrets.secret.is_empty()) {
                    activate(tx, &webhook, effects).await?;
                }
                return Ok(Flow::Finished);
            }
        }
        Ok(Flow::More)
    }
}

async fn activate(tx: &mut Tx, webhook: &Webhook, effects: &mut Effects) -> Result<()> {
    if !webhooks::resume(tx, webhook.number, effects).await? {
        return Ok(());
    }
    health::restart(tx, webhook.number, effects.now).await?;
    let deed = Deed::to_webhook("webhook.updated", webhook);
    let deed = deed.changing(&json!({"status": "paused"}), &json!({"status": "active"}));
    audit::insert(tx, &Actor::named("payhook"), deed, effects.now).await
}
