//! Background work that every process takes part in, so that it goes on whichever of them are up.

use std::time::{Duration, Instant};

use super::background::{Rest, Timetable};
use super::presence;
use crate::base::id;
use crate::base::time::Time;
use crate::domain::health::mail;
use crate::domain::input::Rules;
use crate::service::access::idempotency;
use crate::service::handle::Store;
use crate::service::history::retention::{Pruning, Retention};
use crate::service::publish::outbox;
use crate::service::{jobs, queue};
use crate::store::access::sessions;
use crate::store::events::references;
use crate::store::sql::{Result, Trails, in_background};
use crate::store::stats::fold;
use crate::store::{self, state};

const FOLD_SECONDS: u64 = 5;

#[derive(Clone, Copy, PartialEq)]
enum Chore {
    Clock,
    DeadEntries,
    Disk,
    Expiry,
    Floors,
    KeyUses,
    Misdated,
    References,
    Retention,
    Scrub,
    Seen,
    Snapshots,
    Statistics,
    Wakeups,
}

/// Each with the seconds between its steps.
const CHORES: [(Chore, &str, u64); 14] = [
    (Chore::Clock, "read the database's clock", 5),
    (Chore::DeadEntries, "pass over finished deliveries", FOLD_SECONDS),
    (Chore::Disk, "keep room in reserve", 2),
    (Chore::Expiry, "prune what has expired", 10),
    (Chore::Floors, "see how far the passing tables have come", 1),
    (Chore::KeyUses, "note the use of keys", 1),
    (Chore::Misdated, "bring forward what a wrong clock has put off", 2),
    (Chore::References, "index references", 2),
    (Chore::Retention, "prune old events", 5),
    (Chore::Scrub, "empty the database's log", 5),
    (Chore::Seen, "note that this process runs", 3),
    (Chore::Snapshots, "note an old snapshot", 5),
    (Chore::Statistics, "update the statistics", FOLD_SECONDS),
    (Chore::Wakeups, "wake lanes", 5),
];

struct Housekeeper<'a> {
    store: &'a Store,
    /// Whether this process frees room.
    prunes: bool,
    pruning: Option<Pruning>,
    trails: Trails,
    /// The oldest snapshot's horizon, and when it was first seen.
    snapshot: Option<(i64, Time)>,
}

impl Store {
    /// As `keep_house_with`, with one period for all classes of data.
    pub async fn keep_house(self, rules: Rules, retention: Option<Duration>) {
        self.keep_house_with(rules, Retention { records: retention, audit: retention, ..Retention::default() }).await;
    }

    /// Never returns. Every step is one transaction, so it can be dropped at any point.
    pub async fn keep_house_with(self, rules: Rules, retention: Retention) {
        self.reference_paths.get_or_init(|| rules.reference_paths.clone());
        let (has_archive, prunes) = (retention.archive.is_some(), retention.records.or(retention.payloads).is_some());
        let mut pruning = retention.drops_anything().then(|| Pruning::new(retention));
        // The archive may take long to answer, which no other chore must wait for.
        let (archiving, store) = (pruning.take_if(|_| has_archive), &self);
        let keeper = |pruning| Housekeeper { store, prunes, pruning, trails: Trails::default(), snapshot: None };
        let (alone, others) = CHORES.into_iter().partition(|(chore, ..)| has_archive && *chore == Chore::Retention);
        // Somebody waits for the outbox and for jobs, so those do not wait for a chore.
        in_background(async {
            tokio::join!(
                keeper(pruning).run(others),
                keeper(archiving).run(alone),
                outbox::keep_draining(store, &rules),
                jobs::keep_running(store)
            )
        })
        .await;
    }
}

impl Housekeeper<'_> {
    async fn run(mut self, chores: Vec<(Chore, &'static str, u64)>) {
        let first =
            [Chore::Disk, Chore::Seen].into_iter().filter(|first| chores.iter().any(|(chore, ..)| chore == first));
        let mut at_once = Vec::from_iter(first).into_iter();
        let mut timetable = Timetable::new(
            chores.into_iter().map(|(chore, name, seconds)| (chore, name, Duration::from_secs(seconds))),
        );
        while let Some(chore) = if at_once.len() > 0 { at_once.next() } else { timetable.next().await } {
            let result = Box::pin(self.step(chore)).await;
            timetable.ended(chore, result);
        }
    }

    async fn step(&mut self, chore: Chore) -> Result<Rest> {
        let (store, db, now) = (self.store, &self.store.db, self.store.clock.now());
        match chore {
            Chore::Clock => db.set_clock(&store.clock).await?,
            Chore::DeadEntries => {
                let (started, interval) = (Instant::now(), Duration::from_secs(FOLD_SECONDS));
                fold::mark_dead_entries(db, now - 2 * interval, now).await?;
                // Under an old snapshot nothing can be marked, and each pass takes longer than the last.
                return Ok(Rest::For(interval.max(100 * started.elapsed())));
            }
            Chore::Disk => db.keep_reserve(self.prunes).await?,
            Chore::Expiry => {
                // A request that is sent again may ask how its job ended.
                let has_more = sessions::prune(db, now).await?
                    | store.delete_abandoned_webhooks().await?
                    | store::access::idempotency::prune(db, now - idempotency::KEPT).await?
                    | store::jobs::prune(db, now - idempotency::KEPT, false).await?
                    | store::operator::nodes::prune(db, store.clock.lease_now()).await?
                    | store::health::mail::prune(db, now - mail::KEPT).await?;
                return Ok(Rest::unless(has_more));
            }
            Chore::Floors => self.trails.advance(db).await?,
            Chore::KeyUses => store.key_uses.write(db, now).await?,
            Chore::Misdated => {
                id::rewind(&store.clock);
                return queue::bring_misdated_forward(store).await.map(Rest::unless);
            }
            Chore::References => return references::deal_out(db).await.map(Rest::unless),
            Chore::Retention => {
                if let Some(pruning) = &mut self.pruning {
                    return pruning.step(store).await;
                }
            }
            Chore::Scrub => store.scrub_if_wanted().await?,
            Chore::Seen => presence::note_alive(store).await?,
            Chore::Snapshots => self.watch_snapshot(now).await?,
            Chore::Statistics => return fold::fold(db, now).await.map(Rest::unless),
            Chore::Wakeups => return queue::fold_neglected_wakeups(store).await.map(Rest::unless),
        }
        Ok(Rest::Usual)
    }

    /// Notes when a snapshot was first seen, since a standby's has no time, and another role's hides it.
    async fn watch_snapshot(&mut self, now: Time) -> Result<()> {
        let found = self.store.db.oldest_snapshot().await?.map(|snapshot| snapshot.horizon);
        match self.snapshot {
            Some((horizon, since)) if found == Some(horizon) => {
                state::note_horizon(&self.store.db, horizon, since).await?
            }
            _ => self.snapshot = found.map(|horizon| (horizon, now)),
        }
        Ok(())
    }
}
