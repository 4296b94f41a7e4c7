//! Asking for a retry or a replay.

use serde_json::{Value, json};
use uuid::Uuid;

use super::bulk::Bulk;
use super::recover::{self, Sieve, Walk};
use super::runner::see_through;
use super::sweep::Sweep;
use super::task;
use crate::base::id;
use crate::base::json::Node;
use crate::base::time::{Period, Time};
use crate::domain::access::audit::Deed;
use crate::domain::events::event::Event;
use crate::domain::history::skip_reason::{SkipReason, Subscription};
use crate::domain::jobs::bulk::{JobAction, Order};
use crate::domain::jobs::recovery::Recovered;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::subscription::Rule;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::history::order;
use crate::store::jobs::{self, recovery};
use crate::store::sql::{Result, despite_races};
use crate::store::webhooks::subscriptions::unreadable_filter;

impl Store {
    /// Retries one of the webhook's deliveries, whatever its outcome. Gives 0 if it has yet to be tried, or is of a
    /// mode that the webhook has stopped taking.
    pub async fn retry_delivery(&self, webhook: &Webhook, delivery_id: Uuid) -> Result<u64> {
        let mut jobs = recovery::jobs(&self.db, webhook.number, &[delivery_id]).await?;
        jobs.retain(|job| job.test || webhook.settings.mode.admits(job.livemode));
        despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            match recover::retry(&mut tx, webhook, &jobs, None, &mut effects).await? {
                0 => Ok(0),
                retried => {
                    let deed = Deed {
                        target_id: Some(delivery_id.to_string()),
                        ..Deed::to_webhook("delivery.retried", webhook)
                    };
                    self.audit(&mut tx, deed).await?;
                    self.commit(tx, effects).await.map(|()| retried)
                }
            }
        })
        .await
    }

    /// Makes the event's delivery to the webhook, unless it has one. The inner error is why it does not take the event.
    pub async fn replay_event(&self, webhook: &Webhook, event: &Event) -> Result<Result<Recovered, SkipReason>> {
        let (subscription, content) = (Subscription::of(&webhook.settings), event.content.clone());
        if let Some(reason) = self.compute(move || subscription.refusal(&content, &Node::new(&content.data))).await? {
            return Ok(Err(reason));
        }
        let jobs = [DueDelivery { replayed: true, ..DueDelivery::new(event, webhook.number) }];
        let is_overtaken = !order::overtaken(&self.db, &jobs, webhook.settings.ordered).await?.is_empty();
        let queued = despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            let queued = recover::replay(&mut tx, webhook, &jobs, &mut effects).await?;
            if queued > 0 {
                let deed = Deed::to_webhook("webhook.replayed", webhook);
                self.audit(&mut tx, deed.changing(&Value::Null, &json!({"eventId": event.id}))).await?;
                self.commit(tx, effects).await?;
            }
            Ok(queued)
        });
        Ok(Ok(queued.await.map(|queued| Recovered { queued, overtaken: queued * u64::from(is_overtaken) })?))
    }

    /// `bulk_retry`, with nothing left out.
    pub async fn retry_period(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        Ok(self.bulk_retry(webhook, period, false).await?.queued)
    }

    /// `bulk_replay`, with nothing left out.
    pub async fn replay(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        Ok(self.bulk_replay(webhook, period, false).await?.queued)
    }

    /// Retries every failed and retrying delivery of the period's events, but for tests.
    pub async fn bulk_retry(&self, webhook: &Webhook, period: Period, skip_overtaken: bool) -> Result<Recovered> {
        self.run("webhook.retried", JobAction::Retry, webhook, period, skip_overtaken).await
    }

    /// Makes deliveries for the period's events that the webhook takes and never had.
    pub async fn bulk_replay(&self, webhook: &Webhook, period: Period, skip_overtaken: bool) -> Result<Recovered> {
        Rule::of(webhook).map_err(unreadable_filter)?;
        self.run("webhook.replayed", JobAction::Replay, webhook, period, skip_overtaken).await
    }

    /// How many of the merchant's jobs have yet to end.
    pub async fn jobs_of(&self, merchant_id: &str) -> Result<usize> {
        jobs::count_of((&self.db).into(), merchant_id).await
    }

    pub(crate) fn walk(&self, webhook_number: i64, period: Period, skip_overtaken: bool) -> Walk {
        Walk {
            webhook_number,
            sieve: Sieve::default(),
            after: period.since.map_or(Uuid::nil(), id::first_at),
            end: Walk::end_of(period.until, self.clock.now()),
            skip_overtaken,
            so_far: Recovered::default(),
            holds_webhook: false,
        }
    }

    /// Stores a job that shows in no list, and sees it through.
    async fn run(
        &self,
        deed: &'static str,
        action: JobAction,
        webhook: &Webhook,
        period: Period,
        skip_overtaken: bool,
    ) -> Result<Recovered> {
        let (mut tx, id, merchant_id) = (self.write().await?, self.new_id(), &webhook.merchant_id);
        let asked = json!({"since": period.since, "until": period.until});
        self.audit(&mut tx, Deed::to_webhook(deed, webhook).changing(&Value::Null, &asked)).await?;
        let order = Order {
            action,
            since: period.since.unwrap_or(Time(0)),
            until: period.until,
            // The walk names the webhook, and an ended job must not outlast its merchant's erasure with its name.
            merchant_id: None,
            webhook_id: None,
            event_type: None,
            error_kind: None,
            skip_overtaken,
            resume: false,
        };
        let bulk = Bulk::new(order, Sweep::of_one(self.walk(webhook.number, period, skip_overtaken)));
        task::start(&mut tx, id, merchant_id, &bulk).await?;
        tx.commit().await?;
        Ok(see_through(self, merchant_id, id).await?.map_or(Ok(bulk), |job| task::state_of(&job))?.sweep.walk.so_far)
    }
}
