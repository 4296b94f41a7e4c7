//! Opening either database.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::{Duration, Instant};

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode, SqlitePoolOptions, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, PgPool, Row as _, SqlitePool};

use super::error::within;
use super::{Query, Result, StoreError};

/// How long a statement may take before the database counts as away.
pub(super) const PATIENCE: Duration = Duration::from_secs(15);

pub(super) const POSTGRES_SETTINGS: [&str; 9] = [
    // The queue swings between empty and millions of rows faster than its statistics follow. Every query has an
    // index made for it, so one plan that uses it is always right.
    "enable_seqscan = off",
    "enable_bitmapscan = off",
    "enable_mergejoin = off",
    "enable_hashjoin = off",
    "enable_material = off",
    "enable_sort = off",
    "plan_cache_mode = force_generic_plan",
    "jit = off",
    // A frozen process must not keep its locks.
    "idle_in_transaction_session_timeout = '5s'",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Sqlite,
    Postgres,
}

impl Engine {
    pub fn of(url: &str) -> Result<Engine> {
        match url.trim().split_once(':') {
            Some(("sqlite", _)) => Ok(Engine::Sqlite),
            Some(("postgres" | "postgresql", _)) => Ok(Engine::Postgres),
            _ => Err(StoreError::Setup("the database URL must start with sqlite:// or postgres://".into())),
        }
    }

    pub(in crate::store) fn pick<T>(self, sqlite: T, postgres: T) -> T {
        match self {
            Engine::Sqlite => sqlite,
            Engine::Postgres => postgres,
        }
    }

    /// `column = value`, written so that `ORDER BY column, …` can be met only by the index that starts with it.
    pub(in crate::store) fn leading(self, column: &str, value: &str) -> String {
        match self {
            Engine::Sqlite => format!("{column} = {value}"),
            Engine::Postgres => format!("{column} = ANY(ARRAY[{value}])"),
        }
    }

    /// The condition that `column` is in a bracketed `subquery`, written so that the subquery runs first.
    pub(in crate::store) fn among(self, column: &str, subquery: &str) -> String {
        match self {
            Engine::Sqlite => format!("{column} IN {subquery}"),
            Engine::Postgres => format!("{column} = ANY(ARRAY{subquery})"),
        }
    }
}

#[derive(Clone)]
pub(super) enum Pools {
    Sqlite(SqlitePool),
    Postgres(PgPool),
}

/// Connections to a database. Writers have their own, so that slow reads cannot hold up publishing.
#[derive(Clone)]
pub struct Database {
    pub(super) readers: Pools,
    pub(super) writers: Pools,
    pub(super) behind_pooler: bool,
}

impl Database {
    pub async fn connect(url: &str, connections: u32) -> Result<Database> {
        match Engine::of(url)? {
            Engine::Sqlite => Database::open_sqlite(SqliteConnectOptions::from_str(url.trim())?, connections).await,
            Engine::Postgres => connect_postgres(PgConnectOptions::from_str(url.trim())?, connections).await,
        }
    }

    /// The file that a SQLite URL names; `None` for PostgreSQL.
    pub fn file_of(url: &str) -> Result<Option<PathBuf>> {
        Ok(match Engine::of(url)? {
            Engine::Sqlite => Some(SqliteConnectOptions::from_str(url.trim())?.get_filename().to_owned()),
            Engine::Postgres => None,
        })
    }

    pub async fn open_file(path: &Path, connections: u32) -> Result<Database> {
        Database::open_sqlite(SqliteConnectOptions::new().filename(path), connections).await
    }

    async fn open_sqlite(options: SqliteConnectOptions, connections: u32) -> Result<Database> {
        create_private(options.get_filename())?;
        let options = options
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(5))
            .pragma("temp_store", "MEMORY")
            .pragma("fullfsync", "ON")
            .disable_statement_logging();
        let writing = options
            .clone()
            .journal_mode(SqliteJournalMode::Wal)
            .pragma("cache_size", "-16384")
            .pragma("wal_autocheckpoint", "10000")
            .pragma("journal_size_limit", "67108864")
            .statement_cache_capacity(512);
        let pool = SqlitePoolOptions::new()
            .test_before_acquire(false)
            .max_lifetime(None)
            .idle_timeout(None)
            .acquire_timeout(PATIENCE);
        let started = Instant::now();
        // Switching a new file to WAL does not wait its turn, so processes that start together must try again.
        let writers = loop {
            match pool.clone().max_connections(1).connect_with(writing.clone()).await {
                Err(sqlx::Error::Database(error))
                    if error.message().contains("locked") && started.elapsed() < PATIENCE =>
                {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                writers => break writers?,
            }
        };
        let readers = pool
            .max_connections(connections.saturating_sub(1).max(1))
            .connect_lazy_with(options.pragma("query_only", "ON"));
        Ok(Database { readers: Pools::Sqlite(readers), writers: Pools::Sqlite(writers), behind_pooler: false })
    }

    pub fn engine(&self) -> Engine {
        match self.readers {
            Pools::Sqlite(_) => Engine::Sqlite,
            Pools::Postgres(_) => Engine::Postgres,
        }
    }

    pub(in crate::store) fn query(&self, sql: impl Into<String>) -> Query {
        Query::new(self.engine(), sql.into())
    }

    /// How to open a connection that can `LISTEN`, if there is such a thing here.
    pub(in crate::store) fn listen_options(&self) -> Option<PgConnectOptions> {
        match &self.readers {
            Pools::Postgres(pool) if !self.behind_pooler => Some((*pool.connect_options()).clone()),
            _ => None,
        }
    }

    pub async fn close(&self) {
        for pools in [&self.readers, &self.writers] {
            match pools {
                Pools::Sqlite(pool) => pool.close().await,
                Pools::Postgres(pool) => pool.close().await,
            }
        }
    }
}

/// SQLite would make the file readable by everyone; its side files take their mode from this one.
fn create_private(path: &Path) -> Result<()> {
    let name = path.to_string_lossy();
    if name.is_empty() || name.starts_with("file:sqlx-in-memory") {
        return Err(StoreError::Setup("SQLite needs a file: a database in memory would lose accepted events".into()));
    }
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
            Err(StoreError::Setup(format!("cannot create {name}: {error}")))
        }
        _ => Ok(()),
    }
}

async fn connect_postgres(options: PgConnectOptions, connections: u32) -> Result<Database> {
    // PgBouncer refuses extra_float_digits at start-up, and no float is stored.
    let options = options.extra_float_digits(None).application_name("payhook").disable_statement_logging();
    let behind_pooler = within(PATIENCE, shares_sessions(&options)).await?;
    if behind_pooler {
        tracing::info!("the database is behind a transaction pooler: polling, and preparing no statements");
    }
    let options = options.statement_cache_capacity(if behind_pooler { 0 } else { 200 });
    let pool = |size: u32| {
        PgPoolOptions::new()
            .max_connections(size.max(1))
            .acquire_timeout(Duration::from_secs(2))
            .test_before_acquire(false)
            .before_acquire(|connection, state| {
                Box::pin(
                    async move { Ok(state.idle_for < Duration::from_millis(500) || connection.ping().await.is_ok()) },
                )
            })
            .after_connect(move |connection, _| {
                Box::pin(async move {
                    if !behind_pooler {
                        let settings = POSTGRES_SETTINGS.map(|setting| format!("SET {setting};")).concat();
                        sqlx::raw_sql(AssertSqlSafe(settings)).execute(connection).await?;
                    }
                    Ok(())
                })
            })
            .connect_lazy_with(options.clone())
    };
    let (readers, writers) = (pool(connections / 2), pool(connections - connections / 2));
    Ok(Database { readers: Pools::Postgres(readers), writers: Pools::Postgres(writers), behind_pooler })
}

/// Two direct connections each keep a server process of their own. Behind a transaction pooler they share or swap.
async fn shares_sessions(options: &PgConnectOptions) -> sqlx::Result<bool> {
    let mut connections = [options.connect().await?, options.connect().await?];
    let mut seen = [HashSet::<i32>::new(), HashSet::new()];
    for _ in 0..8 {
        for (connection, seen) in connections.iter_mut().zip(&mut seen) {
            seen.insert(sqlx::raw_sql("SELECT pg_backend_pid()").fetch_one(connection).await?.try_get(0)?);
        }
    }
    for connection in connections {
        connection.close().await?;
    }
    Ok(seen[0] == seen[1] || seen.iter().any(|processes| processes.len() > 1))
}
