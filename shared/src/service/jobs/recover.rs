//! Walking one webhook through a range of events, oldest first, and doing one action on what that finds.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::id;
use crate::base::json::Node;
use crate::base::time::Time;
use crate::domain::access::mode::Mode;
use crate::domain::history::delivery::{DeliveryStatus, ErrorKind};
use crate::domain::jobs::bulk::JobAction;
use crate::domain::jobs::recovery::Recovered;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::subscription::{LIGHT_COST, Rule};
use crate::domain::webhooks::webhook::{Webhook, subscribes};
use crate::service::context::Context;
use crate::store::history::{attempts, order};
use crate::store::jobs::recovery;
use crate::store::merchants::erasure;
use crate::store::queue::cancel;
use crate::store::sql::{Result, Tx};
use crate::store::webhooks::subscriptions::unreadable_filter;
use crate::store::{events, webhooks};

/// A replay passes this many chunks with nothing to add before it spends a commit on its progress.
const EMPTY_CHUNKS: usize = 8;

#[derive(Clone, Serialize, Deserialize)]
pub struct Walk {
    pub webhook_number: i64,
    pub after: Uuid,
    pub end: Uuid,
    pub skip_overtaken: bool,
    #[serde(default)]
    pub sieve: Sieve,
    pub so_far: Recovered,
    /// An ordered webhook sends nothing from the walk's first change to its end. Else what one step has freed would pass
    /// what the next is to queue, or go out before the next can cancel it.
    #[serde(default)]
    pub holds_webhook: bool,
}

/// What a walk is narrowed to.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Sieve {
    pub mode: Mode,
    /// A type or a pattern.
    pub event_type: Option<String>,
    /// Of the last attempt.
    pub error_kind: Option<ErrorKind>,
}

impl Sieve {
    fn passes(&self, job: &DueDelivery) -> bool {
        self.mode.admits(job.livemode)
            && self.event_type.as_ref().is_none_or(|pattern| subscribes(pattern, &job.event_type))
    }
}

/// What one step is to queue; `None` at the end.
pub type Chunk = Option<(Webhook, Vec<DueDelivery>)>;

impl Walk {
    /// The present at the latest, or a busy publisher could keep a walk going for ever.
    pub fn end_of(until: Option<Time>, now: Time) -> Uuid {
        let present = id::time_of(id::new(now)) + Duration::from_millis(100);
        id::first_at(until.map_or(present, |until| until.min(present)))
    }

    async fn webhook(&self, context: &Context) -> Result<Option<Webhook>> {
        let found = webhooks::by_numbers(&context.db, &context.cipher, vec![self.webhook_number]).await?.pop();
        Ok(found.filter(|webhook| !webhook.deleted))
    }

    pub async fn next(&mut self, context: &Context, action: JobAction) -> Result<Chunk> {
        match action {
            JobAction::Replay | JobAction::Recover => self.next_missed(context, action == JobAction::Recover).await,
            _ => self.next_of(context, action.statuses(), action != JobAction::Cancel).await,
        }
    }

    /// Does the action on what `next` has found.
    pub async fn apply(
        &mut self,
        action: JobAction,
        (mut webhook, jobs): (Webhook, Vec<DueDelivery>),
        tx: &mut Tx,
        effects: &mut Effects,
    ) -> Result<()> {
        use DeliveryStatus::{Cancelled, Failed, Succeeded};
        if jobs.is_empty() {
            return Ok(());
        }
        // It may have been switched since it was read.
        webhook.settings.ordered = !webhooks::ordered_among(tx, [webhook.number].into()).await?.is_empty();
        if webhook.settings.ordered && !std::mem::replace(&mut self.holds_webhook, true) {
            webhooks::touch(tx, webhook.number, effects).await?;
            webhooks::count_reordering(tx, webhook.number, 1).await?;
        }
        self.so_far.queued += match action {
            JobAction::Retry => retry(tx, &webhook, &jobs, Some(Failed), effects).await?,
            JobAction::Resend => retry(tx, &webhook, &jobs, Some(Succeeded), effects).await?,
            JobAction::Restore => retry(tx, &webhook, &jobs, Some(Cancelled), effects).await?,
            // It is a job of its own kind.
            JobAction::Erase => 0,
            JobAction::Replay => replay(tx, &webhook, &jobs, effects).await?,
            JobAction::Recover => {
                let (missed, failed): (Vec<_>, Vec<_>) = jobs.into_iter().partition(|job| job.replayed);
                retry(tx, &webhook, &failed, Some(Failed), effects).await?
                    + replay(tx, &webhook, &missed, effects).await?
            }
            JobAction::Cancel => {
                webhooks::touch(tx, webhook.number, effects).await?;
                cancel::cancel(tx, jobs.iter().map(|job| job.id).collect(), effects).await? as u64
            }
        };
        Ok(())
    }

    /// Lets the webhook send again.
    pub async fn end(&mut self, tx: &mut Tx, effects: &mut Effects) -> Result<()> {
        if std::mem::take(&mut self.holds_webhook) {
            webhooks::touch(tx, self.webhook_number, effects).await?;
            webhooks::count_reordering(tx, self.webhook_number, -1).await?;
        }
        Ok(())
    }

    /// The next deliveries of these statuses. If they `are_sent`, only those that the webhook still takes.
    async fn next_of(&mut self, context: &Context, statuses: &[DeliveryStatus], are_sent: bool) -> Result<Chunk> {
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
        if are_sent && statuses != [DeliveryStatus::Succeeded] {
            jobs = not_arrived(context, jobs).await?;
        }
        if are_sent { self.sift_overtaken(context, webhook, jobs).await } else { Ok(Some((webhook, jobs))) }
    }

    /// The next events that the webhook takes and never had, as replays, and if `with_failed` those that failed.
    async fn next_missed(&mut self, context: &Context, with_failed: bool) -> Result<Chunk> {
        let db = &context.db;
        let Some(webhook) = self.webhook(context).await? else { return Ok(None) };
        let erased = erasure::ends(db.into()).await?.remove(&webhook.merchant_id);
        self.after = self.after.max(erased.unwrap_or_default());
        let (rule, mut jobs) = (Arc::new(Rule::of(&webhook).map_err(unreadable_filter)?), Vec::new());
        for _ in 0..EMPTY_CHUNKS {
            let uids = recovery::next_events(db, &webhook, self.after, self.end).await?;
            let Some(&last) = uids.last() else { return Ok(None) };
            self.after = last;
            if with_failed {
                let (statuses, end) = ([DeliveryStatus::Failed, DeliveryStatus::Retrying], id::delivery_range(last).1);
                let ids = recovery::next_of(db, webhook.number, &statuses, id::delivery_range(uids[0]).0, end).await?;
                let failed = not_arrived(context, recovery::jobs(db, webhook.number, &ids).await?).await?.into_iter();
                jobs.extend(
                    failed.filter(|job| {
                        !job.test && self.sieve.passes(job) && webhook.settings.mode.admits(job.livemode)
                    }),
                );
            }
            for job in recovery::missed(db, &webhook, &uids).await? {
                if self.sieve.passes(&job) && takes(context, &rule, &job).await? {
                    jobs.push(DueDelivery { data: None, ..job });
                }
            }
            if !jobs.is_empty() {
                break;
            }
        }
        self.sift_overtaken(context, webhook, jobs).await
    }

    async fn sift_overtaken(
        &mut self,
        context: &Context,
        webhook: Webhook,
        mut jobs: Vec<DueDelivery>,
    ) -> Result<Chunk> {
        let overtaken = order::overtaken(&context.db, &jobs, webhook.settings.ordered).await?;
        self.so_far.overtaken += overtaken.len() as u64;
        jobs.retain(|job| !(self.skip_overtaken && overtaken.contains(&job.id)));
        Ok(Some((webhook, jobs)))
    }
}

/// What has once arrived is not missing, however sending it again has gone.
async fn not_arrived(context: &Context, mut jobs: Vec<DueDelivery>) -> Result<Vec<DueDelivery>> {
    let arrived = attempts::arrived((&context.db).into(), jobs.iter().map(|job| job.id).collect()).await?;
    jobs.retain(|job| !arrived.contains(&job.id));
    Ok(jobs)
}

/// Retries the jobs, all of the webhook, and gives how many it could. `only` is the status of finished ones to take.
pub async fn retry(
    tx: &mut Tx,
    webhook: &Webhook,
    jobs: &[DueDelivery],
    only: Option<DeliveryStatus>,
    effects: &mut Effects,
) -> Result<u64> {
    let is_quiet = webhook.quiet_until.is_some_and(|until| until > effects.now);
    if webhook.settings.ordered || is_quiet || jobs.iter().any(|job| job.test) {
        // Its dispatcher may have read ahead what must now wait for these, or past where a test stands.
        webhooks::touch(tx, webhook.number, effects).await?;
    }
    if is_quiet {
        // Whoever retries by hand knows better than the receiver's last answer.
        webhooks::end_quiet(tx, webhook.number).await?;
    }
    recovery::retry(tx, webhook, jobs, only, effects).await
}

/// Adds the jobs, all of the webhook, and gives how many it never had.
pub async fn replay(tx: &mut Tx, webhook: &Webhook, jobs: &[DueDelivery], effects: &mut Effects) -> Result<u64> {
    if webhook.settings.ordered {
        // Its dispatcher may have read ahead what must now wait for these.
        webhooks::touch(tx, webhook.number, effects).await?;
    }
    recovery::add_missing(tx, jobs, |_| webhook.settings.ordered, effects).await
}

async fn takes(context: &Context, rule: &Arc<Rule>, job: &DueDelivery) -> Result<bool> {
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
