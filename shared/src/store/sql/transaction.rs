//! Transactions and the locks taken inside them.

use std::time::Duration;

use super::connect::Pools;
use super::error::within;
use super::{Database, Engine, Query, Result, postgres, sqlite};

/// Rolls back when dropped.
pub struct Tx {
    pub(super) open: Open,
    /// How long one statement may take.
    pub(super) patience: Duration,
}

pub(super) enum Open {
    Sqlite(sqlite::Lent),
    Postgres(postgres::Lent),
}

/// Work that one transaction at a time may do.
#[derive(Debug, Clone, Copy)]
pub enum Lock {
    Migrations,
    Lanes,
    Stats,
    Outbox,
    /// Removing events, for retention or erasure.
    Removal,
    /// Parking and unparking the deliveries of the webhook with this number.
    Order(i64),
    /// Retrying or replaying for the webhook with this number.
    Recovery(i64),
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
            Lock::Order(number) => (4, number % i64::from(i32::MAX)),
            Lock::Recovery(number) => (5, number % i64::from(i32::MAX)),
        };
        format!("{}, {which}", BASE + kind)
    }
}

impl Database {
    /// Begins a transaction that writes. On SQLite it has the database to itself.
    pub(in crate::store) async fn write(&self) -> Result<Tx> {
        self.begin_on(&self.writers, self.engine().pick("BEGIN IMMEDIATE", "BEGIN")).await
    }

    /// Begins a transaction whose reads all see the same moment.
    pub(in crate::store) async fn snapshot(&self) -> Result<Tx> {
        let begin = self.engine().pick("BEGIN", "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY");
        self.begin_on(&self.readers, begin).await
    }

    async fn begin_on(&self, pools: &Pools, begin: &'static str) -> Result<Tx> {
        let open = match pools {
            Pools::Sqlite(pool) => Open::Sqlite(pool.lend(Some(begin)).await?),
            Pools::Postgres(pool) => Open::Postgres(pool.begin(begin).await?),
        };
        Ok(Tx { open, patience: self.engine().patience() })
    }
}

impl Tx {
    pub fn engine(&self) -> Engine {
        match self.open {
            Open::Sqlite(_) => Engine::Sqlite,
            Open::Postgres(_) => Engine::Postgres,
        }
    }

    pub fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.engine(), sql.into())
    }

    /// Lifts the time limits, for work on whole tables.
    pub async fn take_time(&mut self) -> Result<()> {
        self.patience = Duration::from_secs(24 * 3600);
        let limits = ["lock_timeout = 0", "idle_in_transaction_session_timeout = 0", "enable_seqscan = on"];
        match self.engine() {
            Engine::Sqlite => Ok(()),
            Engine::Postgres => self.run_script(&limits.map(|limit| format!("SET LOCAL {limit};")).concat()).await,
        }
    }

    /// Runs statements that take no arguments.
    pub async fn run_script(&mut self, script: &str) -> Result<()> {
        match &mut self.open {
            Open::Sqlite(open) => within(self.patience, open.run_script(script)).await,
            Open::Postgres(open) => within(self.patience, open.run_script(script)).await,
        }
    }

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

    pub async fn commit(self) -> Result<()> {
        match self.open {
            Open::Sqlite(open) => within(self.patience, open.commit()).await,
            Open::Postgres(open) => within(self.patience, open.commit()).await,
        }
    }
}
