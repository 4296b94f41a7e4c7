//! Deleting what is older than the retention period.

use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::service::context::Context;
use crate::service::operator::background::Rest;
use crate::store::access::audit;
use crate::store::events::{self, references};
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

#[derive(Clone, Copy)]
enum Stage {
    Events { from: Uuid },
    Records,
    Webhooks { after: i64 },
}

const START: Stage = Stage::Events { from: Uuid::nil() };

/// Passes over everything that is older than the retention period, a step at a time.
pub struct Pruning {
    retention: Duration,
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
    pub fn new(retention: Duration) -> Pruning {
        Pruning {
            retention,
            stage: START,
            rows: ROWS_A_STEP,
            last_step: Instant::now(),
            removed: 0,
            spent_on_kept: Duration::ZERO,
        }
    }

    pub async fn step(&mut self, context: &Context) -> Result<Rest> {
        let (db, cutoff, started) = (&context.db, context.clock.now() - self.retention, Instant::now());
        match self.stage {
            Stage::Events { from } => {
                return self
                    .prune_events(context, from, cutoff)
                    .await
                    .inspect_err(|_| self.rows = self.rows.div_ceil(4));
            }
            Stage::Records => {
                let has_more = outbox::prune_rejected(db, cutoff).await?
                    || audit::prune(db, cutoff).await?
                    || jobs::prune(db, cutoff, true).await?;
                if !has_more {
                    self.prune_indexes(context, cutoff).await?;
                    self.stage = Stage::Webhooks { after: 0 };
                }
            }
            Stage::Webhooks { after } => {
                let Some(last) = prune_webhooks(context, after, cutoff).await? else {
                    tracing::debug!(removed = self.removed, "pruned old events");
                    let rest = INTERVAL + REST_AFTER_KEPT * self.spent_on_kept;
                    *self = Pruning::new(self.retention);
                    return Ok(Rest::For(rest));
                };
                (self.stage, self.spent_on_kept) =
                    (Stage::Webhooks { after: last }, self.spent_on_kept + started.elapsed());
            }
        }
        Ok(Rest::For(started.elapsed()))
    }

    async fn prune_events(&mut self, context: &Context, from: Uuid, cutoff: Time) -> Result<Rest> {
        let started = Instant::now();
        let Some(range @ (_, end)) = removal::next_old(&context.db, from, cutoff, self.rows).await? else {
            self.stage = Stage::Records;
            return Ok(Rest::None);
        };
        let mut tx = context.db.write().await?;
        if !tx.try_lock(Lock::Removal).await? {
            // Another process is at it.
            self.stage = Stage::Records;
            return Ok(Rest::None);
        }
        match removal::remove_old(&mut tx, range, cutoff).await? {
            Some(0) | None => self.spent_on_kept += started.elapsed(),
            Some(removed) => tx.commit().await.map(|()| self.removed += removed)?,
        }
        self.stage = if end < id::first_at(cutoff) { Stage::Events { from: end } } else { Stage::Records };
        let covered = id::time_of(end).since(id::time_of(from));
        (self.rows, self.last_step) = (next_rows(self.rows, self.last_step.elapsed(), covered), Instant::now());
        Ok(Rest::For(rest_after(started.elapsed(), covered)))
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
            Pruning::new(30 * DAY).step(&store).await?;
            assert_eq!(merchants_of_events(&store).await, kept);
        }
        Ok(())
    }
}
