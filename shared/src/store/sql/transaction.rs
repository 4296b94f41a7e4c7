//! Transactions.

use std::sync::LazyLock;
use std::time::Duration;

use super::database::Pools;
use super::error::within;
use super::{Database, Dialect, Engine, Result, postgres, sqlite, trace};
use crate::base::crypto::Cipher;

/// The first part of PostgreSQL's two-part advisory keys keeps clear of a platform that shares the database.
pub(super) const BASE: i32 = 0x7061_7900;

/// Every transaction holds a share of this lock; `gate.rs` says why.
pub(super) const GATE: i32 = BASE + 6;

static WRITE: LazyLock<String> = LazyLock::new(|| through_gate(postgres::BEGIN));
static SNAPSHOT: LazyLock<String> = LazyLock::new(|| through_gate("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY"));

fn through_gate(begin: &str) -> String {
    format!("{begin}; SELECT pg_advisory_xact_lock_shared({GATE}, 0)")
}

/// Rolls back when dropped.
pub struct Tx {
    pub(super) open: Open,
    /// How long one statement may take.
    pub(super) patience: Duration,
    pub(crate) cipher: Cipher,
    _held: Option<Box<dyn Send + Sync>>,
}

pub(super) enum Open {
    Sqlite(sqlite::Lent),
    Postgres(postgres::Lent),
}

impl Database {
    /// Begins a transaction that writes. On SQLite it has the database to itself.
    pub(crate) async fn write(&self) -> Result<Tx> {
        self.writers.begin(self.engine().pick("BEGIN IMMEDIATE", &WRITE), &self.cipher).await
    }

    pub(super) async fn write_outside_gate(&self) -> Result<Tx> {
        self.writers.begin(self.engine().pick("BEGIN IMMEDIATE", postgres::BEGIN), &self.cipher).await
    }

    /// Begins a transaction whose reads all see the same moment.
    pub(crate) async fn snapshot(&self) -> Result<Tx> {
        self.readers.begin(self.engine().pick("BEGIN", &SNAPSHOT), &self.cipher).await
    }
}

impl Pools {
    pub(super) async fn begin(&self, begin: &'static str, cipher: &Cipher) -> Result<Tx> {
        let (open, engine) = match self {
            Pools::Sqlite(pool) => (Open::Sqlite(pool.lend(Some(begin)).await?), Engine::Sqlite),
            Pools::Postgres(pool) => (Open::Postgres(pool.begin(begin).await?), Engine::Postgres),
        };
        Ok(Tx { open, patience: engine.patience(), cipher: cipher.clone(), _held: None })
    }
}

impl Tx {
    /// Keeps `guard` until the transaction ends.
    pub(crate) fn holding(self, guard: impl Send + Sync + 'static) -> Tx {
        Tx { _held: Some(Box::new(guard)), ..self }
    }

    pub(super) fn engine(&self) -> Engine {
        match self.open {
            Open::Sqlite(_) => Engine::Sqlite,
            Open::Postgres(_) => Engine::Postgres,
        }
    }

    pub(in crate::store) fn dialect(&self) -> Dialect {
        Dialect(self.engine())
    }

    /// Lifts the time limits, for work on whole tables.
    pub(super) async fn take_time(&mut self) -> Result<()> {
        self.patience = Duration::from_secs(24 * 3600);
        match self.engine() {
            Engine::Sqlite => Ok(()),
            Engine::Postgres => self.run_script(postgres::LIFT_LIMITS).await,
        }
    }

    /// Runs statements that take no arguments.
    pub(super) async fn run_script(&mut self, script: &str) -> Result<()> {
        trace::statement(script);
        match &mut self.open {
            Open::Sqlite(open) => within(self.patience, open.run_script(script)).await,
            Open::Postgres(open) => within(self.patience, open.run_script(script)).await,
        }
    }

    pub async fn commit(self) -> Result<()> {
        trace::commit();
        match self.open {
            Open::Sqlite(open) => within(self.patience, open.commit()).await,
            Open::Postgres(open) => within(self.patience, open.commit()).await,
        }
    }
}
