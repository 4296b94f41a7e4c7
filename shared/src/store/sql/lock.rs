//! Locks that last until their transaction ends.

use std::collections::BTreeSet;

use super::{Engine, Result, Tx, Value};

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

/// The first part of PostgreSQL's two-part advisory keys keeps clear of a platform that shares the database.
const BASE: i32 = 0x7061_7900;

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
