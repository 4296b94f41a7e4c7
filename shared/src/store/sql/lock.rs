//! Locks that last until their transaction ends.

use super::{Engine, Result, Tx};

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
    /// Parking and unparking the deliveries of the webhook with this number.
    Order(i64),
}

impl Lock {
    /// PostgreSQL's two-part advisory key. The first part keeps clear of a platform that shares the database.
    fn key(self) -> String {
        const BASE: i32 = 0x7061_7900;
        let (kind, which) = match self {
            Lock::Migrations => (0, 0),
            Lock::Lanes => (1, 0),
            Lock::Stats => (2, 0),
            Lock::Outbox => (3, 0),
            Lock::Removal => (3, 1),
            Lock::References => (2, 1),
            Lock::Order(number) => (4, number % i64::from(i32::MAX)),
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
