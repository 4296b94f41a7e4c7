//! Going through the webhooks that a job is for, newest first, and walking each.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::recover::{Chunk, Walk};
use crate::base::id;
use crate::base::page::{Cursor, Paging};
use crate::domain::access::key::Scope;
use crate::domain::history::search::WebhookFilter;
use crate::domain::jobs::bulk::{DryRun, JobAction, Order};
use crate::domain::webhooks::webhook::WebhookStatus;
use crate::service::context::Context;
use crate::store::sql::Result;
use crate::store::webhooks;

/// A step passes this many webhooks with nothing to do before it spends a commit on its progress.
const IDLE_WEBHOOKS: usize = 50;

#[derive(Clone, Serialize, Deserialize)]
pub struct Sweep {
    /// The webhook that is being walked, or was last.
    webhook_id: Option<Uuid>,
    pub is_walking: bool,
    pub walk: Walk,
    #[serde(default)]
    disabled_webhooks: u64,
}

impl Sweep {
    pub fn new(walk: Walk) -> Sweep {
        Sweep { webhook_id: None, is_walking: false, walk, disabled_webhooks: 0 }
    }

    pub fn so_far(&self) -> DryRun {
        let (so_far, disabled_webhooks) = (self.walk.so_far, self.disabled_webhooks);
        DryRun { matched: so_far.queued, overtaken: so_far.overtaken, disabled_webhooks }
    }

    /// Goes on to the next webhook. False if there is none.
    async fn advance(&mut self, context: &Context, order: &Order) -> Result<bool> {
        let scope = order.merchant_id.clone().map_or(Scope::All, Scope::Merchant);
        let filter = WebhookFilter { id: order.webhook_id, ..WebhookFilter::default() };
        let paging = Paging { limit: 1, cursor: self.webhook_id.map(Cursor) };
        let found = webhooks::list(&context.db, &context.cipher, &scope, self.walk.sieve.mode, &filter, paging).await?;
        let Some(webhook) = found.data.first() else { return Ok(false) };
        (self.webhook_id, self.walk.webhook_number) = (Some(webhook.id), webhook.number);
        self.walk.after = id::first_at(order.since);
        let adds_deliveries = matches!(order.action, JobAction::Replay | JobAction::Recover);
        self.is_walking = !adds_deliveries || order.resume || webhook.settings.status != WebhookStatus::Disabled;
        self.disabled_webhooks += u64::from(!self.is_walking);
        Ok(true)
    }

    /// `None` at the end, and else the next deliveries, if any were found. It stops at a webhook that it has to let go.
    pub async fn next(&mut self, context: &Context, order: &Order) -> Result<Option<Chunk>> {
        for _ in 0..IDLE_WEBHOOKS {
            if self.is_walking {
                let chunk = self.walk.next(context, order.action).await?;
                self.is_walking = chunk.is_some();
                if self.is_walking || self.walk.holds_webhook {
                    return Ok(Some(chunk));
                }
            }
            if !self.advance(context, order).await? {
                return Ok(None);
            }
        }
        Ok(Some(None))
    }

    /// Counts what it finds in a few reads, and does nothing with it. True at the end.
    pub async fn count_on(&mut self, context: &Context, order: &Order, reads: usize) -> Result<bool> {
        for _ in 0..reads {
            let Some(chunk) = Box::pin(self.next(context, order)).await? else { return Ok(true) };
            self.walk.so_far.queued += chunk.map_or(0, |(_, jobs)| jobs.len() as u64);
            tokio::task::yield_now().await;
        }
        Ok(false)
    }
}
