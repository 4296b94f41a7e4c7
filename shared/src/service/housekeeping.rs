//! Background work that every process takes part in, so that it goes on whichever of them are up.

use std::time::Duration;

use super::handle::Store;
use super::pacing::repeat;
use super::{dispatch, jobs, once, outbox, retention};
use crate::domain::input::Rules;
use crate::store::config::{self, passes, requests};
use crate::store::stats::fold;

const FOLD_INTERVAL: Duration = Duration::from_secs(5);
const CLOCK_INTERVAL: Duration = Duration::from_secs(5);
const PASS_INTERVAL: Duration = Duration::from_secs(10);
const JOB_INTERVAL: Duration = Duration::from_secs(1);
const PRUNING_INTERVAL: Duration = Duration::from_secs(5);

impl Store {
    /// Never returns. Every step is one transaction, so it can be dropped at any point.
    pub async fn keep_house(self, rules: Rules, retention: Option<Duration>) {
        tokio::join!(
            outbox::keep_draining(&self, &rules),
            repeat("update the statistics", FOLD_INTERVAL, || fold::fold(&self.db, self.clock.now())),
            repeat("prune expired sessions", PASS_INTERVAL, || passes::prune(&self.db, self.clock.now())),
            repeat("prune stored answers", PASS_INTERVAL, || requests::prune(&self.db, self.clock.now() - once::KEPT)),
            // A request that is sent again may ask how its job ended.
            repeat("prune old jobs", PASS_INTERVAL, || config::jobs::prune(&self.db, self.clock.now() - once::KEPT)),
            repeat("run jobs", JOB_INTERVAL, || jobs::step_each(&self)),
            self.keep_pruning(retention),
            repeat("wake lanes", FOLD_INTERVAL, || dispatch::fold_neglected_wakeups(&self)),
            repeat("read the database's clock", CLOCK_INTERVAL, || async {
                self.db.set_clock(&self.clock).await.map(|()| false)
            }),
        );
    }

    async fn keep_pruning(&self, retention: Option<Duration>) {
        let Some(retention) = retention else { return };
        repeat("prune old events", PRUNING_INTERVAL, || async {
            retention::prune(self, retention).await.map(|()| false)
        })
        .await;
    }
}
