//! Going through the webhooks that a job is for, newest first, and walking each.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::recover::{Chunk, Walk};
use crate::base::id;
use crate::domain::jobs::bulk::{DryRun, Order};
use crate::service::context::Context;
use crate::store::jobs::candidates;
use crate::store::sql::Result;

/// A step makes this many reads that find nothing to do before it spends a commit on its progress.
const IDLE_READS: usize = 50;

#[derive(Clone, Serialize, Deserialize)]
pub struct Sweep {
    /// The last webhook that has been looked at.
    webhook_id: Option<Uuid>,
    /// The numbers of those that may have something to do, and have yet to be walked.
    #[serde(default)]
    ahead: VecDeque<i64>,
    /// No webhook is left to look at.
    #[serde(default)]
    is_last: bool,
    is_walking: bool,
    pub walk: Walk,
    #[serde(default)]
    disabled_webhooks: u64,
}

impl Sweep {
    pub fn new(walk: Walk) -> Sweep {
        Sweep {
            webhook_id: None,
            ahead: VecDeque::new(),
            is_last: false,
            is_walking: false,
            walk,
            disabled_webhooks: 0,
        }
    }

    /// Of the walk's webhook alone.
    pub fn of_one(walk: Walk) -> Sweep {
        Sweep { is_last: true, is_walking: true, ..Sweep::new(walk) }
    }

    pub fn so_far(&self) -> DryRun {
        let (so_far, disabled_webhooks) = (self.walk.so_far, self.disabled_webhooks);
        DryRun { matched: so_far.queued, overtaken: so_far.overtaken, disabled_webhooks }
    }

    /// Goes on to the next webhook, or looks at more of them. False if there is none.
    async fn advance(&mut self, context: &Context, order: &Order) -> Result<bool> {
        let start = id::first_at(order.since);
        if let Some(number) = self.ahead.pop_front() {
            (self.walk.webhook_number, self.walk.after, self.is_walking) = (number, start, true);
            return Ok(true);
        } else if self.is_last {
            return Ok(false);
        }
        let page =
            candidates::next(&context.db, order, self.walk.sieve.mode, self.webhook_id, (start, self.walk.end)).await?;
        (self.webhook_id, self.is_last) = (page.last().map(|webhook| webhook.id), page.len() < candidates::PAGE);
        let skips_disabled = order.action.statuses().is_empty() && !order.resume;
        for webhook in page {
            if webhook.is_disabled && skips_disabled {
                self.disabled_webhooks += 1;
            } else if webhook.has_work {
                self.ahead.push_back(webhook.number);
            }
        }
        Ok(true)
    }

    /// `None` at the end, and else the next deliveries, if any were found. It stops at a webhook that it has to let go.
    pub async fn next(&mut self, context: &Context, order: &Order) -> Result<Option<Chunk>> {
        for _ in 0..IDLE_READS {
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
