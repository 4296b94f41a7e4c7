//! A job that people start: it takes the webhooks one by one, newest first, and walks each as a bulk retry does.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::recover::{self, Chunk, Sieve, Walk};
use super::task::{self, Flow, Task};
use crate::base::id;
use crate::base::page::{Cursor, Page, Paging};
use crate::base::time::{Period, Time};
use crate::domain::audit::Deed;
use crate::domain::bulk::{BulkJob, JobAction, JobStatus, Order};
use crate::domain::delivery::DeliveryStatus;
use crate::domain::effects::Effects;
use crate::domain::key::Scope;
use crate::domain::search::WebhookFilter;
use crate::domain::webhook::WebhookStatus;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::config::jobs::{self, StoredJob};
use crate::store::config::{outages, webhooks};
use crate::store::queue::cancel;
use crate::store::sql::{Result, Tx};

/// No merchant has this id.
const ALL_MERCHANTS: &str = "\rall";

/// A step passes this many webhooks with nothing to do before it spends a commit on its progress.
const IDLE_WEBHOOKS: usize = 50;

#[derive(Serialize, Deserialize)]
pub struct Bulk {
    order: Order,
    /// Where each webhook's walk starts.
    start: Uuid,
    /// The webhook that is being walked, or was last.
    webhook_id: Option<Uuid>,
    is_walking: bool,
    walk: Walk,
}

impl Bulk {
    /// Goes on to the next webhook. False if there is none.
    async fn advance(&mut self, context: &Context) -> Result<bool> {
        let scope = self.order.merchant_id.clone().map_or(Scope::All, Scope::Merchant);
        let filter = WebhookFilter { id: self.order.webhook_id, ..WebhookFilter::default() };
        let paging = Paging { limit: 1, cursor: self.webhook_id.map(Cursor) };
        let found = webhooks::list(&context.db, &context.cipher, &scope, self.walk.sieve.mode, &filter, paging).await?;
        let Some(webhook) = found.data.first() else { return Ok(false) };
        (self.webhook_id, self.walk.webhook_number, self.walk.after) = (Some(webhook.id), webhook.number, self.start);
        self.is_walking = !matches!(self.order.action, JobAction::Replay | JobAction::Recover)
            || webhook.settings.status != WebhookStatus::Disabled;
        Ok(true)
    }

    /// `None` at the end, and else the next deliveries, if any were found.
    async fn next(&mut self, context: &Context) -> Result<Option<Chunk>> {
        for _ in 0..IDLE_WEBHOOKS {
            if self.is_walking {
                use DeliveryStatus::{Failed, Pending, Retrying, Succeeded};
                let chunk = match self.order.action {
                    JobAction::Retry => self.walk.next_of(context, &[Failed, Retrying], true).await?,
                    JobAction::Resend => self.walk.next_of(context, &[Succeeded], true).await?,
                    JobAction::Cancel => self.walk.next_of(context, &[Pending, Retrying], false).await?,
                    JobAction::Replay => self.walk.next_missed(context, false).await?,
                    JobAction::Recover => self.walk.next_missed(context, true).await?,
                };
                if chunk.is_some() {
                    return Ok(Some(chunk));
                }
                self.is_walking = false;
            }
            if !self.advance(context).await? {
                return Ok(None);
            }
        }
        Ok(Some(None))
    }
}

impl Task for Bulk {
    const KIND: &str = "bulk";
    type Prepared = Option<Chunk>;

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Option<Chunk>> {
        self.next(context).await
    }

    async fn apply(&mut self, prepared: Option<Chunk>, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let Some(chunk) = prepared else { return Ok(Flow::Finished) };
        if let Some((webhook, jobs)) = chunk.filter(|(_, jobs)| !jobs.is_empty()) {
            self.walk.so_far.queued += match self.order.action {
                JobAction::Retry => recover::retry(tx, &webhook, &jobs, Some(DeliveryStatus::Failed), effects).await?,
                JobAction::Resend => {
                    recover::retry(tx, &webhook, &jobs, Some(DeliveryStatus::Succeeded), effects).await?
                }
                JobAction::Replay => recover::replay(tx, &webhook, &jobs, effects).await?,
                JobAction::Recover => {
                    let (missed, failed): (Vec<_>, Vec<_>) = jobs.into_iter().partition(|job| job.replayed);
                    recover::retry(tx, &webhook, &failed, Some(DeliveryStatus::Failed), effects).await?
                        + recover::replay(tx, &webhook, &missed, effects).await?
                }
                JobAction::Cancel => {
                    webhooks::touch(tx, webhook.number, effects).await?;
                    cancel::cancel(tx, jobs.iter().map(|job| job.id).collect(), effects).await? as u64
                }
            };
        }
        Ok(Flow::More)
    }
}

fn shown(job: &StoredJob) -> Result<BulkJob> {
    let Bulk { order, walk, .. } = task::state_of(job)?;
    let status = match (&job.owner, job.steps) {
        (None, _) if job.stopped => JobStatus::Stopped,
        (None, _) => JobStatus::Finished,
        (Some(_), 0) => JobStatus::Waiting,
        (Some(_), _) => JobStatus::Running,
    };
    let (done, overtaken) = (walk.so_far.queued, walk.so_far.overtaken);
    Ok(BulkJob { id: job.id, status, done, overtaken, created_at: id::time_of(job.id), order })
}

impl Store {
    fn bulk(&self, order: Order) -> Bulk {
        let walk = self.walk(0, Period { since: Some(order.since), until: order.until }, order.skip_overtaken);
        let sieve = Sieve { mode: self.mode, event_type: order.event_type.clone(), error_kind: order.error_kind };
        Bulk { order, start: walk.after, webhook_id: None, is_walking: false, walk: Walk { sieve, ..walk } }
    }

    /// How many deliveries the job would queue or cancel now.
    pub async fn count_matches(&self, order: Order) -> Result<u64> {
        let (scope, mut matched) = (order.merchant_id.clone().map_or(Scope::All, Scope::Merchant), 0);
        let mut bulk = self.bulk(order);
        loop {
            let _turn = self.reading(&scope).await?;
            let Some(chunk) = Box::pin(bulk.next(self)).await? else { return Ok(matched) };
            matched += chunk.map_or(0, |(_, jobs)| jobs.len() as u64);
            tokio::task::yield_now().await;
        }
    }

    /// Stores the job, which any process's housekeeping then runs.
    pub async fn start_job(&self, order: Order) -> Result<Option<BulkJob>> {
        let (mut tx, id, merchant_id) = (self.write().await?, self.new_id(), order.merchant_id.clone());
        let deed = Deed::new("job.started", merchant_id.as_deref(), Some(id)).changing(&Value::Null, &json!(order));
        if let Order { action: JobAction::Recover, webhook_id: Some(id), until: None, event_type: None, since, .. } =
            order
            && let Some(webhook) = webhooks::find((&mut tx).into(), &self.cipher, &Scope::All, id).await?
        {
            outages::settle(&mut tx, webhook.number, if since <= webhook.created_at() { Time(0) } else { since })
                .await?;
        }
        task::start(&mut tx, id, merchant_id.as_deref().unwrap_or(ALL_MERCHANTS), &self.bulk(order)).await?;
        if jobs::list_for(&mut tx, id, merchant_id.as_deref(), self.mode).await? {
            self.audit(&mut tx, deed.in_mode(self.mode)).await?;
        }
        tx.commit().await?;
        self.job(&Scope::All, id).await
    }

    pub async fn jobs(&self, scope: &Scope, paging: Paging) -> Result<Page<BulkJob>> {
        let stored = jobs::listed(&self.db, scope, self.mode, None, paging).await?;
        Ok(paging.page(stored.iter().map(shown).collect::<Result<_>>()?, |job| job.id))
    }

    pub async fn job(&self, scope: &Scope, id: Uuid) -> Result<Option<BulkJob>> {
        jobs::listed(&self.db, scope, self.mode, Some(id), Paging::first(1)).await?.first().map(shown).transpose()
    }

    /// What it has done stays done. Does nothing if it has ended.
    pub async fn stop_job(&self, job: &BulkJob) -> Result<()> {
        let mut tx = self.write().await?;
        if let Some(mode) = jobs::stop(&mut tx, job.id).await? {
            self.audit(&mut tx, Deed::new("job.stopped", job.order.merchant_id.as_deref(), Some(job.id)).in_mode(mode))
                .await?;
        }
        tx.commit().await
    }
}
