//! Background work that every process takes part in, so that it goes on whichever of them are up.

use std::time::{Duration, Instant};

use super::Store;
use super::sql::{Engine, Result};
use crate::input::Rules;

const OUTBOX_INTERVAL: Duration = Duration::from_millis(200);
const FOLD_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_INTERVAL: Duration = Duration::from_secs(5);
const PASS_INTERVAL: Duration = Duration::from_secs(10);
const ERASURE_INTERVAL: Duration = Duration::from_secs(1);
const PRUNING_INTERVAL: Duration = Duration::from_secs(5);
const AFTER_ERROR: Duration = Duration::from_secs(2);

/// Runs `step` for ever: again at once while it says that more is waiting, else after `interval`.
async fn repeat<F: Future<Output = Result<bool>>>(job: &str, interval: Duration, step: impl Fn() -> F) {
    loop {
        tokio::time::sleep(interval).await;
        loop {
            match step().await {
                // On SQLite the step has not had to wait, and publishing shares this thread.
                Ok(true) => tokio::task::yield_now().await,
                Ok(false) => break,
                Err(error) => {
                    tracing::warn!(%error, "could not {job}");
                    tokio::time::sleep(AFTER_ERROR).await;
                    break;
                }
            }
        }
    }
}

/// Rests for as long as the step took, so that a long job leaves the database to publishing half of the time.
pub(super) async fn gently<T>(step: impl Future<Output = T>) -> T {
    let started = Instant::now();
    let result = step.await;
    tokio::time::sleep(started.elapsed()).await;
    result
}

impl Store {
    /// Never returns. Every step is one transaction, so it can be dropped at any point.
    pub async fn keep_house(self, rules: Rules, retention: Option<Duration>) {
        tokio::join!(
            repeat("read the outbox", OUTBOX_INTERVAL, || self.drain_outbox(&rules)),
            repeat("update the statistics", FOLD_INTERVAL, || self.fold_stats()),
            repeat("prune expired sessions", PASS_INTERVAL, || self.prune_passes()),
            repeat("erase a merchant", ERASURE_INTERVAL, || gently(self.erase_some())),
            self.keep_pruning(retention),
            repeat("wake lanes", FOLD_INTERVAL, || self.fold_neglected_wakeups()),
            repeat("read the database's clock", CLOCK_INTERVAL, || async {
                self.follow_database_clock().await.map(|()| false)
            }),
        );
    }

    async fn keep_pruning(&self, retention: Option<Duration>) {
        let Some(retention) = retention else { return };
        repeat("prune old events", PRUNING_INTERVAL, || async { self.prune(retention).await.map(|()| false) }).await;
    }

    pub(super) async fn follow_database_clock(&self) -> Result<()> {
        if self.db.engine() == Engine::Postgres {
            // Opening a connection would blur the reading, so have one ready.
            self.ping().await?;
            let asked = self.clock.lease_now();
            let query =
                self.db.query("SELECT CAST(floor(extract(epoch FROM clock_timestamp()) * 1000) AS BIGINT) AS now");
            self.clock.follow(query.one(&self.db).await?.time("now")?, asked);
        }
        Ok(())
    }
}
