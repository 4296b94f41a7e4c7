//! Counting, starting, listing and stopping the jobs that people start.

use super::erase_reference::EraseReference;
use std::time::Duration;

use serde_json::{Value, json};
use uuid::Uuid;

use super::bulk::Bulk;
use super::recover::{Sieve, Walk};
use super::sweep::Sweep;
use super::task::{self, Task};
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::{Period, Time};
use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::jobs::bulk::{BulkJob, DryRun, JobAction, JobStatus, Order};
use crate::domain::webhooks::webhook::{Webhook, WebhookStatus};
use crate::service::handle::Store;
use crate::store::health::outages;
use crate::store::jobs::{self, StoredJob};
use crate::store::sql::{Result, Tx};

/// No merchant has this id.
const ALL_MERCHANTS: &str = "\rall";

/// The request that starts a job counts for this many reads. After that the count runs ahead of the work.
const READS_AT_THE_START: usize = 20;

/// A publish that still took the webhook for disabled has committed by then.
const SETTLING: Duration = Duration::from_millis(500);

fn shown(job: &StoredJob) -> Result<BulkJob> {
    let (order, so_far, total) = match job.kind.as_str() {
        EraseReference::KIND => task::state_of(job)
            .map(|EraseReference { order, done, .. }| (order, DryRun { matched: done, ..DryRun::default() }, None))?,
        _ => task::state_of(job).map(|Bulk { order, sweep, total, .. }| (order, sweep.so_far(), total))?,
    };
    let status = match (&job.owner, job.steps) {
        (None, _) if job.stopped => JobStatus::Stopped,
        (None, _) => JobStatus::Finished,
        (Some(_), 0) => JobStatus::Waiting,
        (Some(_), _) => JobStatus::Running,
    };
    let DryRun { matched: done, overtaken, disabled_webhooks } = so_far;
    // Deliveries come and go between the count and the work.
    let total = if status == JobStatus::Finished { Some(done) } else { total.map(|total| total.max(done)) };
    Ok(BulkJob {
        id: job.id,
        status,
        done,
        total,
        overtaken,
        disabled_webhooks,
        created_at: id::time_of(job.id),
        order,
    })
}

fn scope_of(order: &Order) -> Scope {
    order.merchant_id.clone().map_or(Scope::All, Scope::Merchant)
}

impl Store {
    fn sweep(&self, order: &Order) -> Sweep {
        let walk = self.walk(0, Period { since: Some(order.since), until: order.until }, order.skip_overtaken);
        let sieve = Sieve { mode: self.mode, event_type: order.event_type.clone(), error_kind: order.error_kind };
        Sweep::new(Walk { sieve, ..walk })
    }

    /// How many deliveries the job would queue or cancel now.
    pub async fn count_matches(&self, order: Order) -> Result<u64> {
        Ok(self.dry_run(&order).await?.matched)
    }

    pub async fn dry_run(&self, order: &Order) -> Result<DryRun> {
        let mut sweep = self.sweep(order);
        loop {
            let _turn = self.reading(&scope_of(order)).await?;
            if sweep.count_on(self, order, 1).await? {
                return Ok(sweep.so_far());
            }
        }
    }

    /// Stores the job, which any process's housekeeping then runs. `None` if the webhook to resume is gone.
    pub async fn start_job(&self, order: Order) -> Result<Option<BulkJob>> {
        let (sweep, id, merchant_id) = (self.sweep(&order), self.new_id(), order.merchant_id.clone());
        let deed = Deed::new("job.started", merchant_id.as_deref(), Some(id)).changing(&Value::Null, &json!(order));
        let mut bulk = Bulk { counter: Some(sweep.clone()), ..Bulk::new(order, sweep) };
        for _ in 0..READS_AT_THE_START {
            let _turn = self.reading(&scope_of(&bulk.order)).await?;
            bulk.count_on(self, 1).await?;
        }

        let (mut tx, webhook) = match bulk.order.webhook_id.filter(|_| bulk.order.action == JobAction::Recover) {
            Some(webhook_id) => match self.begin_change(&Scope::All, webhook_id).await? {
                Some((tx, webhook)) => (tx, Some(webhook)),
                None => return Ok(None),
            },
            None => (self.write().await?, None),
        };
        let status = webhook.as_ref().map(|webhook| webhook.settings.status);
        let reopens = bulk.order.resume && status == Some(WebhookStatus::Disabled);
        bulk.activates = bulk.order.resume && status != Some(WebhookStatus::Active);
        bulk.starts_at = reopens.then(|| self.clock.now() + SETTLING);
        task::start(&mut tx, id, merchant_id.as_deref().unwrap_or(ALL_MERCHANTS), &bulk).await?;
        if !jobs::list_for(&mut tx, id, merchant_id.as_deref(), self.mode).await? {
            drop(tx);
            return self.job(&Scope::All, id).await;
        }
        self.audit(&mut tx, deed.in_mode(self.mode)).await?;
        match webhook.filter(|_| reopens || status != Some(WebhookStatus::Disabled)) {
            Some(webhook) => self.begin_recovery(tx, webhook, &bulk.order).await?,
            None => tx.commit().await?,
        }
        let job = self.job(&Scope::All, id).await;
        self.new_job.notify_one();
        job
    }

    /// A disabled webhook is paused meanwhile, so that new events wait behind those that the job queues.
    async fn begin_recovery(&self, mut tx: Tx, mut webhook: Webhook, order: &Order) -> Result<()> {
        if order.until.is_none() && order.event_type.is_none() {
            let since = if order.since <= webhook.created_at() { Time(0) } else { order.since };
            outages::settle(&mut tx, webhook.number, since).await?;
        }
        if webhook.settings.status != WebhookStatus::Disabled {
            return tx.commit().await;
        }
        let before = webhook.settings.clone();
        (webhook.settings.status, webhook.settings.disabled_reason) = (WebhookStatus::Paused, None);
        self.note_change(&mut tx, &before, &mut webhook).await?;
        self.finish_change(tx, &webhook).await
    }

    pub async fn jobs(&self, scope: &Scope, paging: Paging) -> Result<Page<BulkJob>> {
        let stored = jobs::listed(&self.db, scope, self.mode, None, paging).await?;
        // One of an action that this release does not know shows on the nodes that do.
        let Page { data, next_cursor } = paging.page(stored, |job| job.id);
        Ok(Page { data: data.iter().flat_map(shown).collect(), next_cursor })
    }

    pub async fn job(&self, scope: &Scope, id: Uuid) -> Result<Option<BulkJob>> {
        jobs::listed(&self.db, scope, self.mode, Some(id), Paging::first(1)).await?.first().map(shown).transpose()
    }

    /// What it has done stays done. Does nothing if it has ended.
    pub async fn stop_job(&self, job: &BulkJob) -> Result<()> {
        let (mut tx, mut effects) = self.begin().await?;
        if let Some((stopped, mode)) = jobs::stop(&mut tx, job.id).await? {
            if stopped.kind == Bulk::KIND {
                task::state_of::<Bulk>(&stopped)?.sweep.walk.end(&mut tx, &mut effects).await?;
            }
            let deed = Deed::new("job.stopped", job.order.merchant_id.as_deref(), Some(job.id));
            self.audit(&mut tx, deed.in_mode(mode)).await?;
        }
        self.commit(tx, effects).await
    }
}
