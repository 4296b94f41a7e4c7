//! What merchants share of a process: the database's readers and writers, and the cores.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};

use super::fair_semaphore::{Share, Shares};
use crate::domain::fairness::fair_share::Ledger;
use crate::store::sql::{Database, Result, StoreError};

/// Readers that no list or figure can take from keys' checks, publishing and sending.
const RESERVED_READERS: usize = 2;
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Budgets {
    reads: Shares,
    changes: Shares,
    cores: Shares,
}

/// Only its blocking threads are used. Each keeps memory of its own, so few of them should do all the work.
static COMPUTING: LazyLock<Runtime> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().max_blocking_threads(cores()).thread_name("compute").build();
    runtime.expect("a runtime with no driver asks nothing of the system")
});

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, Into::into).max(2)
}

async fn turn(shares: &Shares, owner: &str) -> Result<Share> {
    tokio::time::timeout(LONGEST_WAIT, shares.take(&Arc::from(owner))).await.ok().flatten().ok_or(StoreError::TimedOut)
}

impl Budgets {
    pub fn new(db: &Database) -> Budgets {
        let cores = cores();
        let shares = |limit: usize| Shares::new(Ledger::new(limit));
        Budgets {
            reads: shares(db.readers().saturating_sub(RESERVED_READERS).clamp(1, cores)),
            // Changes wait for each other in the database anyway, and there publishing waits behind them.
            changes: shares(2),
            cores: shares(cores),
        }
    }

    /// A turn at a read that a merchant can make long.
    pub async fn read(&self, owner: &str) -> Result<Share> {
        turn(&self.reads, owner).await
    }

    pub async fn change(&self, owner: &str) -> Result<Share> {
        turn(&self.changes, owner).await
    }

    /// Runs work that a merchant can make long on a thread of its own.
    pub async fn compute<T: Send + 'static>(
        &self,
        owner: &str,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T> {
        let share = turn(&self.cores, owner).await?;

        let done = COMPUTING.spawn_blocking(move || (work(), share).0).await;
        done.map_err(|error| StoreError::Setup(error.to_string()))
    }
}
