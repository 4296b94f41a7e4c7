//! Dropping what is older than its retention period.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::archive::Archive;
use super::held;
use crate::base::id;
use crate::base::time::Time;
use crate::domain::operator::doctor::Finding;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::service::operator::background::Rest;
use crate::store::access::audit;
use crate::store::events::{self, references};
use crate::store::history::archive::DAY_MS;
use crate::store::history::removal;
use crate::store::jobs;
use crate::store::publish::outbox;
use crate::store::sql::{Lock, Result};
use crate::store::webhooks::{leftovers, past_subscriptions};

const ROWS_A_STEP: usize = 1000;
/// While pruning falls behind. On SQLite a step then holds publishing up, which is what lets it catch up.
const MOST_ROWS_A_STEP: usize = 8000;
const INTERVAL: Duration = Duration::from_secs(5);

/// Every pass looks again at what is old and must stay, so it rests this many times as long as that took.
const REST_AFTER_KEPT: u32 = 20;

const HOUR_MS: i64 = 3_600_000;

/// How long each class of data is kept; `None` is for ever.
#[derive(Clone, Default)]
pub struct Retention {
    /// Events with their deliveries.
    pub records: Option<Duration>,
    /// Their data, requests and answers, if those go sooner.
    pub payloads: Option<Duration>,
    pub audit: Option<Duration>,
    /// For a delivery to wait for a paused or disabled webhook.
    pub held: Option<Duration>,
    /// Gets whatever is dropped, first.
    pub archive: Option<Archive>,
}

impl Retention {
    pub(crate) fn drops_anything(&self) -> bool {
        self.records.or(self.payloads).or(self.audit).or(self.held).is_some()
    }

    /// With an archive, whole hours go at once, so that its files are not tiny.
    fn cutoff(&self, period: Option<Duration>, now: Time) -> Option<Time> {
        let Time(cutoff) = now - period?;
        Some(Time(if self.archive.is_some() { cutoff - cutoff.rem_euclid(HOUR_MS) } else { cutoff }))
    }
}

impl Store {
    /// What retention cannot drop, if it drops events' data at all.
    pub async fn retention_finding(&self, retention: &Retention) -> Result<Option<Finding>> {
        let Some(period) = retention.payloads.or(retention.records) else { return Ok(None) };
        held::finding(self, self.clock.now() - period).await.map(Some)
    }
}

#[derive(Clone, Copy)]
enum Stage {
    Held { after: Uuid },
    Payloads { from: Uuid },
    Events { from: Uuid },
    Audit,
    Records,
    Webhooks { after: i64 },
}

const START: Stage = Stage::Held { after: Uuid::nil() };
const EVENTS: Stage = Stage::Events { from: Uuid::nil() };

/// Passes over everything that is older than its retention period, a step at a time.
pub struct Pruning {
    retention: Retention,
    /// No event before this has its data, and whether this pass has met one that keeps it.
    without_payloads: (Uuid, bool),
    stage: Stage,
    /// Fewer after a step has failed, since a full disk leaves room only for small ones.
    rows: usize,
    last_step: Instant,
    removed: u64,
    spent_on_kept: Duration,
}

/// As long as the step took, but never so long that pruning moves through history at less than twice the speed at
/// which it was written. So it does not rest while it is behind, and else leaves the database to publishing half of the time.
fn rest_after(took: Duration, covered: Duration) -> Duration {
    took.min((covered / 2).saturating_sub(took))
}

/// `round` is the time from the last step to this one, with all that came between.
fn next_rows(rows: usize, round: Duration, covered: Duration) -> usize {
    match rows {
        ..ROWS_A_STEP => ROWS_A_STEP.min(rows + 10),
        _ if covered < round.mul_f32(1.1) => MOST_ROWS_A_STEP.min(rows + rows / 2),
        _ => ROWS_A_STEP.max(rows - rows / 10),
    }
}

impl Pruning {
    pub fn new(retention: Retention) -> Pruning {
        Pruning {
            retention,
            without_payloads: (Uuid::nil(), false),
            stage: START,
            rows: ROWS_A_STEP,
            last_step: Instant::now(),
            removed: 0,
            spent_on_kept: Duration::ZERO,
        }
    }

    pub async fn step(&mut self, context: &Context) -> Result<Rest> {
        let (db, now, started) = (&context.db, context.clock.now(), Instant::now());
        loop {
            let Retention { records, payloads, audit, held, .. } = self.retention;
            let period = match self.stage {
                Stage::Held { .. } => held,
                Stage::Payloads { .. } => payloads,
                Stage::Audit => audit,
                Stage::Events { .. } | Stage::Records | Stage::Webhooks { .. } => records,
            };
            let Some(cutoff) = self.retention.cutoff(period, now) else {
                match self.end_stage() {
                    Some(rest) => return Ok(rest),
                    None => continue,
                }
            };
            let has_more = match self.stage {
                Stage::Payloads { from } | Stage::Events { from } => {
                    return self
                        .prune_events(context, from, cutoff)
                        .await
                        .inspect_err(|_| self.rows = self.rows.div_ceil(4));
                }
                Stage::Held { after } => {
                    let last = held::expire_some(context, after, cutoff).await?;
                    self.spent_on_kept += started.elapsed();
                    last.map(|after| self.stage = Stage::Held { after }).is_some()
                }
                Stage::Audit => self.prune_audit(context, cutoff).await?,
                Stage::Records => {
                    let has_more = outbox::prune_rejected(db, cutoff).await? || jobs::prune(db, cutoff, true).await?;
                    if !has_more {
                        self.prune_indexes(context, cutoff).await?;
                    }
                    has_more
                }
                Stage::Webhooks { after } => {
                    let last = prune_webhooks(context, after, cutoff).await?;
                    self.spent_on_kept += started.elapsed();
                    last.map(|after| self.stage = Stage::Webhooks { after }).is_some()
                }
            };
            let rest = if has_more { None } else { self.end_stage() };
            return Ok(rest.unwrap_or(Rest::For(started.elapsed())));
        }
    }

    /// Gives the rest before the next pass, if this was the last stage.
    fn end_stage(&mut self) -> Option<Rest> {
        self.stage = match self.stage {
            Stage::Held { .. } => Stage::Payloads { from: self.without_payloads.0 },
            Stage::Payloads { .. } => EVENTS,
            Stage::Events { .. } => Stage::Audit,
            Stage::Audit => Stage::Records,
            Stage::Records => Stage::Webhooks { after: 0 },
            Stage::Webhooks { .. } => {
                tracing::debug!(removed = self.removed, "pruned old events");
                let (rest, without_payloads) =
                    (INTERVAL + REST_AFTER_KEPT * self.spent_on_kept, (self.without_payloads.0, false));
                *self = Pruning { without_payloads, ..Pruning::new(self.retention.clone()) };
                return Some(Rest::For(rest));
            }
        };
        None
    }

    /// Drops the next events, or in the stage for that their payloads.
    async fn prune_events(&mut self, context: &Context, from: Uuid, cutoff: Time) -> Result<Rest> {
        let (started, is_for_payloads) = (Instant::now(), matches!(self.stage, Stage::Payloads { .. }));
        let Some(range @ (_, end)) = removal::next_old(&context.db, from, cutoff, self.rows).await? else {
            return Ok(self.end_stage().unwrap_or(Rest::None));
        };
        if let Some(archive) = &self.retention.archive {
            archive.cover(context, range, cutoff).await?;
        }
        let mut tx = context.db.write().await?;
        if !tx.try_lock(Lock::Removal).await? {
            // Another process is at it.
            return Ok(self.end_stage().unwrap_or(Rest::None));
        }
        let kept = removal::kept(&mut tx, range, cutoff, self.retention.archive.is_some()).await?;
        if is_for_payloads {
            match removal::drop_payloads(&mut tx, range, &kept, context.clock.now()).await? {
                0 => self.spent_on_kept += started.elapsed(),
                _ => tx.commit().await.map(|()| context.scrub_soon())?,
            }
            if !self.without_payloads.1 {
                self.without_payloads = kept.first().map_or((end, false), |first| (*first, true));
            }
        } else {
            match removal::remove_old(&mut tx, range, &kept, cutoff).await? {
                Some(0) | None => self.spent_on_kept += started.elapsed(),
                Some(removed) => tx.commit().await.map(|()| self.removed += removed)?,
            }
        }
        match &mut self.stage {
            Stage::Payloads { from } | Stage::Events { from } if end < id::first_at(cutoff) => *from = end,
            _ => drop(self.end_stage()),
        }
        let covered = id::time_of(end).since(id::time_of(from));
        (self.rows, self.last_step) = (next_rows(self.rows, self.last_step.elapsed(), covered), Instant::now());
        Ok(Rest::For(rest_after(started.elapsed(), covered)))
    }

    /// True if there may be more.
    async fn prune_audit(&self, context: &Context, cutoff: Time) -> Result<bool> {
        let records = match &self.retention.archive {
            // Of whole days, so that two processes that write one file write the same.
            Some(archive) => {
                archive
                    .keep_audit(audit::oldest(&context.db, Time(cutoff.0 - cutoff.0.rem_euclid(DAY_MS))).await?)
                    .await?
            }
            None => audit::oldest(&context.db, cutoff).await?,
        };
        audit::delete(&context.db, &records).await
    }

    async fn prune_indexes(&self, context: &Context, cutoff: Time) -> Result<()> {
        if self.removed == 0 {
            return Ok(());
        }
        let oldest = events::first(&context.db).await?.unwrap_or(Uuid::max()).min(id::first_at(cutoff));
        let mut tx = context.db.write().await?;
        references::prune(&mut tx, oldest).await?;
        past_subscriptions::prune(&mut tx, oldest).await?;
        tx.commit().await
    }
}

/// Deletes the next deleted webhooks whose log has gone. Gives the last number that it looked at.
async fn prune_webhooks(context: &Context, after: i64, cutoff: Time) -> Result<Option<i64>> {
    let deleted = leftovers::next_deleted(&context.db, after, cutoff).await?;
    let spent = Vec::from_iter(deleted.iter().filter(|(_, is_spent)| *is_spent).map(|(number, _)| *number));
    if !spent.is_empty() {
        let mut tx = context.db.write().await?;
        tx.lock(Lock::Lanes).await?;
        leftovers::delete(&mut tx, &spent).await?;
        tx.commit().await?;
    }
    Ok(deleted.last().map(|(number, _)| *number))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{DAY, Installation, advance, merchants_of_events, publish, register};

    #[test]
    fn it_rests_only_while_it_gains_on_what_comes_in() {
        let millis = Duration::from_millis;
        let rests = [1000, 60, 40, 10].map(|covered| rest_after(millis(20), millis(covered)));
        assert_eq!(rests, [20, 10, 0, 0].map(millis));
    }

    #[test]
    fn its_steps_grow_until_it_keeps_up_with_a_writer_that_gives_it_few_turns() {
        // Ten events a millisecond came in, and it gets a turn every 300 ms.
        let (round, mut rows) = (Duration::from_millis(300), ROWS_A_STEP);
        let steps = Vec::from_iter((0..100).map(|_| {
            rows = next_rows(rows, round, Duration::from_micros(100 * rows as u64));
            rows
        }));
        assert!((3000..4500).contains(&(steps.iter().sum::<usize>() / steps.len())), "{steps:?}");
        assert_eq!(next_rows(ROWS_A_STEP, round, DAY), ROWS_A_STEP);
    }

    #[tokio::test]
    async fn an_old_event_goes_unless_a_delivery_of_it_waits() -> Result<()> {
        let installation = Installation::new();
        let store = installation.node().await;
        register(&store, "waiting").await;
        publish(&store, "waiting").await;
        publish(&store, "done").await;
        for (days, kept) in [(29, &["done", "waiting"][..]), (2, &["waiting"])] {
            advance(&store, days * DAY);
            Pruning::new(Retention { records: Some(30 * DAY), ..Retention::default() }).step(&store).await?;
            assert_eq!(merchants_of_events(&store).await, kept);
        }
        Ok(())
    }
}
