//! Background work that every process takes part in, so that it goes on whichever of them are up.

use std::time::{Duration, Instant};

use super::background::{repeat, repeat_or_when};
use crate::domain::health::mail;
use crate::domain::input::Rules;
use crate::service::access::idempotency;
use crate::service::handle::Store;
use crate::service::history::retention;
use crate::service::publish::outbox;
use crate::service::{jobs, queue};
use crate::store::access::sessions;
use crate::store::events::references;
use crate::store::sql::Trails;
use crate::store::stats::fold;
use crate::store::{self, state};

const FOLD_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_INTERVAL: Duration = Duration::from_secs(5);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(10);
const FLOOR_INTERVAL: Duration = Duration::from_secs(1);
const JOB_INTERVAL: Duration = Duration::from_secs(1);
const REFERENCE_INTERVAL: Duration = Duration::from_secs(2);
const SEEN_INTERVAL: Duration = Duration::from_secs(3);
const PRUNING_INTERVAL: Duration = Duration::from_secs(5);

impl Store {
    /// Never returns. Every step is one transaction, so it can be dropped at any point.
    pub async fn keep_house(self, rules: Rules, retention: Option<Duration>) {
        self.reference_paths.get_or_init(|| rules.reference_paths.clone());
        tokio::join!(
            repeat("index references", REFERENCE_INTERVAL, || references::deal_out(&self.db)),
            repeat("note the use of keys", JOB_INTERVAL, || async {
                self.key_uses.write(&self.db, self.clock.now()).await.map(|()| false)
            }),
            self.keep_being_seen(),
            outbox::keep_draining(&self, &rules),
            repeat("update the statistics", FOLD_INTERVAL, || fold::fold(&self.db, self.clock.now())),
            repeat("prune expired sessions", EXPIRY_INTERVAL, || sessions::prune(&self.db, self.clock.now())),
            repeat("prune stored answers", EXPIRY_INTERVAL, || store::access::idempotency::prune(
                &self.db,
                self.clock.now() - idempotency::KEPT
            )),
            // A request that is sent again may ask how its job ended.
            repeat("prune old jobs", EXPIRY_INTERVAL, || store::jobs::prune(
                &self.db,
                self.clock.now() - idempotency::KEPT,
                false
            )),
            repeat("prune old mail", EXPIRY_INTERVAL, || store::health::mail::prune(
                &self.db,
                self.clock.now() - mail::KEPT
            )),
            repeat_or_when("run jobs", JOB_INTERVAL, &self.new_job, || jobs::step_each(&self)),
            repeat("empty the database's log", PRUNING_INTERVAL, || self.scrub_if_wanted()),
            self.keep_pruning(retention),
            self.keep_raising_floors(),
            self.keep_marking_dead_entries(),
            self.watch_snapshots(),
            repeat("wake lanes", FOLD_INTERVAL, || queue::fold_neglected_wakeups(&self)),
            repeat("read the database's clock", CLOCK_INTERVAL, || async {
                self.db.set_clock(&self.clock).await.map(|()| false)
            }),
        );
    }

    /// So that `payhook copy` can tell that a SQLite file is in use.
    async fn keep_being_seen(&self) {
        while !self.db.commits_elsewhere() {
            if let Err(error) = state::note_seen(&self.db, self.clock.lease_now()).await {
                tracing::debug!(%error, "could not note that this process runs");
            }
            tokio::time::sleep(SEEN_INTERVAL).await;
        }
    }

    async fn keep_raising_floors(&self) {
        let mut trails = Trails::default();
        loop {
            tokio::time::sleep(FLOOR_INTERVAL).await;
            if let Err(error) = trails.advance(&self.db).await {
                tracing::debug!(%error, "could not see how far the passing tables have come");
            }
        }
    }

    async fn keep_marking_dead_entries(&self) {
        let mut rest = FOLD_INTERVAL;
        loop {
            tokio::time::sleep(rest).await;
            let (started, now) = (Instant::now(), self.clock.now());
            if let Err(error) = fold::mark_dead_entries(&self.db, now - 2 * FOLD_INTERVAL, now).await {
                tracing::debug!(%error, "could not pass over finished deliveries");
            }
            // Under an old snapshot nothing can be marked, and each pass takes longer than the last.
            rest = FOLD_INTERVAL.max(100 * started.elapsed());
        }
    }

    async fn keep_pruning(&self, retention: Option<Duration>) {
        let Some(retention) = retention else { return };
        repeat("prune old events", PRUNING_INTERVAL, || async {
            retention::prune(self, retention).await.map(|()| false)
        })
        .await;
    }
}
