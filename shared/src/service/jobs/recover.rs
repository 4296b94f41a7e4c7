//! Bulk retry and replay. Both walk a range of events, oldest first.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{Flow, Task};
use crate::base::id;
use crate::base::json::Node;
use crate::domain::delivery::{DeliveryStatus, ErrorKind};
use crate::domain::effects::Effects;
use crate::domain::mode::Mode;
use crate::domain::recovery::Recovered;
use crate::domain::route::{LIGHT_COST, Rule};
use crate::domain::sending::Job;
use crate::domain::webhook::{Webhook, subscribes};
use crate::service::context::Context;
use crate::store::config::routes::unreadable_filter;
use crate::store::config::{erasures, webhooks};
use crate::store::log::{attempts, events, order};
use crate::store::queue::recovery;
use crate::store::sql::{Result, Tx};

/// A replay passes this many chunks with nothing to add before it spends a commit on its progress.
const EMPTY_CHUNKS: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Walk {
    pub webhook_number: i64,
    pub after: Uuid,
    pub end: Uuid,
    pub skip_overtaken: bool,
    #[serde(default)]
    pub sieve: Sieve,
    pub so_far: Recovered,
}

/// What a walk is narrowed to.
#[derive(Default, Serialize, Deserialize)]
pub struct Sieve {
    pub mode: Mode,
    /// A type or a pattern.
    pub event_type: Option<String>,
    /// Of the last attempt.
    pub error_kind: Option<ErrorKind>,
}

impl Sieve {
    fn passes(&self, job: &Job) -> bool {
        self.mode.admits(job.livemode)
            && self.event_type.as_ref().is_none_or(|pattern| subscribes(pattern, &job.event_type))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Retry(pub Walk);

#[derive(Serialize, Deserialize)]
pub struct Replay(pub Walk);

/// What one step is to queue; `None` at the end.
pub type Chunk = Option<(Webhook, Vec<Job>)>;

impl Walk {
    async fn webhook(&self, context: &Context) -> Result<Option<Webhook>> {
        let found = webhooks::by_numbers(&context.db, &context.cipher, vec![self.webhook_number]).await?.pop();
        Ok(found.filter(|webhook| !webhook.deleted))
    }

    /// The next deliveries of these statuses. If they `are_sent`, only those that the webhook still takes.
    pub async fn next_of(&mut self, context: &Context, statuses: &[DeliveryStatus], are_sent: bool) -> Result<Chunk> {
        let Some(webhook) = self.webhook(context).await? else { return Ok(None) };
        let ids = recovery::next_of(&context.db, webhook.number, statuses, self.after, self.end).await?;
        let Some(&last) = ids.last() else { return Ok(None) };
        self.after = last;
        let mut jobs = recovery::jobs(&context.db, webhook.number, &ids).await?;
        jobs.retain(|job| {
            !job.test && self.sieve.passes(job) && (!are_sent || webhook.settings.mode.admits(job.livemode))
        });
        if self.sieve.error_kind.is_some() {
            let kinds = attempts::last_error_kinds(&context.db, &ids).await?;
            jobs.retain(|job| kinds.get(&job.id) == Some(&self.sieve.error_kind));
        }
        if are_sent { self.sift_overtaken(context, webhook, jobs).await } else { Ok(Some((webhook, jobs))) }
    }

    /// The next events that the webhook takes and never had, as replays, and if `with_failed` those that failed.
    pub async fn next_missed(&mut self, context: &Context, with_failed: bool) -> Result<Chunk> {
        let db = &context.db;
        let Some(webhook) = self.webhook(context).await? else { return Ok(None) };
        let erased = erasures::ends(db.into()).await?.remove(&webhook.merchant_id);
        self.after = self.after.max(erased.unwrap_or_default());
        let (rule, mut jobs) = (Arc::new(Rule::of(&webhook).map_err(unreadable_filter)?), Vec::new());
        for _ in 0..EMPTY_CHUNKS {
            let uids = recovery::next_events(db, &webhook.merchant_id, self.after, self.end).await?;
            let Some(&last) = uids.last() else { return Ok(None) };
            self.after = last;
            if with_failed {
                let (statuses, end) = ([DeliveryStatus::Failed, DeliveryStatus::Retrying], id::delivery_range(last).1);
                let ids = recovery::next_of(db, webhook.number, &statuses, id::delivery_range(uids[0]).0, end).await?;
                let failed = recovery::jobs(db, webhook.number, &ids).await?.into_iter();
                jobs.extend(
                    failed.filter(|job| {
                        !job.test && self.sieve.passes(job) && webhook.settings.mode.admits(job.livemode)
                    }),
                );
            }
            for job in recovery::missed(db, &webhook, &uids).await? {
                if self.sieve.passes(&job) && takes(context, &rule, &job).await? {
                    jobs.push(Job { data: None, ..job });
                }
            }
            if !jobs.is_empty() {
                break;
            }
        }
        self.sift_overtaken(context, webhook, jobs).await
    }

    async fn sift_overtaken(&mut self, context: &Context, webhook: Webhook, mut jobs: Vec<Job>) -> Result<Chunk> {
        let overtaken = order::overtaken(&context.db, &jobs, webhook.settings.ordered).await?;
        self.so_far.overtaken += overtaken.len() as u64;
        jobs.retain(|job| !(self.skip_overtaken && overtaken.contains(&job.id)));
        Ok(Some((webhook, jobs)))
    }
}

/// Retries the jobs, all of the webhook, and gives how many it could. `only` is the status of finished ones to take.
pub async fn retry(
    tx: &mut Tx,
    webhook: &Webhook,
    jobs: &[Job],
    only: Option<DeliveryStatus>,
    effects: &mut Effects,
) -> Result<u64> {
    let is_quiet = webhook.quiet_until.is_some_and(|until| until > effects.now);
    if webhook.settings.ordered || is_quiet {
        // Its dispatcher may have read ahead what must now wait for these.
        webhooks::touch(tx, webhook.number, effects).await?;
    }
    if is_quiet {
        // Whoever retries by hand knows better than the receiver's last answer.
        webhooks::end_quiet(tx, webhook.number).await?;
    }
    recovery::retry(tx, webhook, jobs, only, effects).await
}

/// Adds the jobs, all of the webhook, and gives how many it never had.
pub async fn replay(tx: &mut Tx, webhook: &Webhook, jobs: &[Job], effects: &mut Effects) -> Result<u64> {
    if webhook.settings.ordered {
        // Its dispatcher may have read ahead what must now wait for these.
        webhooks::touch(tx, webhook.number, effects).await?;
    }
    recovery::add_missing(tx, jobs, |_| webhook.settings.ordered, effects).await
}

impl Task for Retry {
    const KIND: &str = "retry";
    type Prepared = Chunk;

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Chunk> {
        self.0.next_of(context, &[DeliveryStatus::Failed, DeliveryStatus::Retrying], true).await
    }

    async fn apply(&mut self, chunk: Chunk, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let Some((webhook, jobs)) = chunk else { return Ok(Flow::Finished) };
        if !jobs.is_empty() {
            self.0.so_far.queued += retry(tx, &webhook, &jobs, Some(DeliveryStatus::Failed), effects).await?;
        }
        Ok(Flow::More)
    }
}

impl Task for Replay {
    const KIND: &str = "replay";
    type Prepared = Chunk;

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Chunk> {
        self.0.next_missed(context, false).await
    }

    async fn apply(&mut self, chunk: Chunk, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let Some((webhook, jobs)) = chunk else { return Ok(Flow::Finished) };
        if !jobs.is_empty() {
            self.0.so_far.queued += replay(tx, &webhook, &jobs, effects).await?;
        }
        Ok(Flow::More)
    }
}

async fn takes(context: &Context, rule: &Arc<Rule>, job: &Job) -> Result<bool> {
    if job.test || !rule.subscribes(&job.event_type, job.livemode) {
        return Ok(false);
    }
    let data = match &job.data {
        _ if rule.filter.is_none() => return Ok(true),
        Some(data) => Some(data.clone()),
        None => events::data((&context.db).into(), job.event_uid).await?,
    };
    let (rule, cost) = (rule.clone(), rule.cost(job.size));
    let passes = move || data.is_some_and(|data| rule.passes(&Node::new(&data)));
    if cost > LIGHT_COST {
        return context.budgets.compute(&job.merchant_id, passes).await;
    }
    tokio::task::coop::consume_budget().await;
    Ok(passes())
}
