//! Locks that last until their transaction ends.

use std::collections::BTreeSet;

use super::database::Pools;
use super::transaction::BASE;
use super::{Database, Dialect, Engine, Result, Tx, Value};

/// Work that one transaction at a time may do.
#[derive(Debug, Clone, Copy)]
pub enum Lock {
    Migrations,
    Lanes,
    Stats,
    Outbox,
    /// Removing events, for retention or erasure.
    Removal,
    References,
}

/// For the locks of `presence.rs`.
pub(super) const PRESENCE: i32 = BASE + 5;

impl Lock {
    fn key(self) -> String {
        let (kind, which) = match self {
            Lock::Migrations => (0, 0),
            Lock::Lanes => (1, 0),
            Lock::Stats => (2, 0),
            Lock::Outbox => (3, 0),
            Lock::Removal => (3, 1),
            Lock::References => (2, 1),
        };
        format!("{}, {which}", BASE + kind)
    }
}

impl Dialect {
    /// A condition that is true once its statement has the lock.
    pub fn has_lock(self, lock: Lock) -> String {
        self.0.pick("TRUE".to_owned(), format!("(SELECT pg_advisory_xact_lock({})) IS NOT NULL", lock.key()))
    }
}

impl Database {
    /// What others can tell this process's presence by, if anything. Call it in a transaction that writes.
    pub(crate) fn presence(&self) -> Option<i64> {
        let is_held = match &self.writers {
            Pools::Sqlite(pool) => self.presence.hold_folder(pool.path()).is_some(),
            Pools::Postgres(_) => *self.presence.is_held.borrow(),
        };
        is_held.then_some(self.presence.id.into())
    }

    /// Whether that is this process, or one that is known to be gone.
    pub(crate) async fn is_own_or_gone(&self, tx: &mut Tx, presence: i64) -> Result<bool> {
        match &self.writers {
            _ if presence == i64::from(self.presence.id) => Ok(true),
            Pools::Sqlite(pool) => Ok(self.presence.is_alone_in_folder(pool.path())),
            Pools::Postgres(_) => {
                let sql = format!("SELECT pg_try_advisory_xact_lock({PRESENCE}, CAST($1 AS INTEGER)) AS taken");
                tx.query(sql).bind(presence).one(tx).await?.get("taken")
            }
        }
    }
}

impl Tx {
    /// Waits for the lock and holds it until the transaction ends. A SQLite writer already holds them all.
    pub async fn lock(&mut self, lock: Lock) -> Result<()> {
        match self.engine() {
            Engine::Sqlite => Ok(()),
            Engine::Postgres => self.run_script(&format!("SELECT pg_advisory_xact_lock({})", lock.key())).await,
        }
    }

    /// As `lock`, for parking and unparking the deliveries of the webhooks with these numbers.
    pub async fn lock_orders(&mut self, numbers: BTreeSet<i64>) -> Result<()> {
        if self.engine() == Engine::Sqlite || numbers.is_empty() {
            return Ok(());
        }
        let keys = Value::Array(numbers.into_iter().map(|number| (number % i64::from(i32::MAX)).into()).collect());
        let sql = format!("SELECT pg_advisory_xact_lock({}, CAST(unnest($1) AS INTEGER))", BASE + 4);
        self.query(sql).bind(keys).execute(self).await.map(drop)
    }

    pub async fn try_lock(&mut self, lock: Lock) -> Result<bool> {
        match self.engine() {
            Engine::Sqlite => Ok(true),
            Engine::Postgres => self
                .query(format!("SELECT pg_try_advisory_xact_lock({}) AS taken", lock.key()))
                .one(self)
                .await?
                .get("taken"),
        }
    }
}
