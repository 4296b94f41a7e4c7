//! Opening either database.

use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;

use sqlx::postgres::PgConnectOptions;
use tokio::runtime::Handle;

use super::postgres::{Connector, PostgresPool};
use super::sqlite::{self, SqlitePool, WritingThread};
use super::{Dialect, Engine, Result};

#[derive(Clone)]
pub(super) enum Pools {
    Sqlite(SqlitePool),
    Postgres(PostgresPool),
}

/// Connections to a database. Writers have their own, so that slow reads cannot hold up publishing.
#[derive(Clone)]
pub struct Database {
    pub(super) readers: Pools,
    pub(super) writers: Pools,
    /// A socket is watched by the thread that opened it, so on PostgreSQL the writer of events keeps its own.
    pub(super) publisher: Pools,
    writing_thread: Option<Arc<WritingThread>>,
}

impl Database {
    pub async fn connect(url: &str, connections: u32) -> Result<Database> {
        match Engine::of(url)? {
            Engine::Sqlite => Database::open_file(&sqlite::path_of(url)?, connections).await,
            Engine::Postgres => connect_postgres(PgConnectOptions::from_str(url.trim())?, connections).await,
        }
    }

    /// The file that a SQLite URL names; `None` for PostgreSQL.
    pub fn file_of(url: &str) -> Result<Option<PathBuf>> {
        Ok(match Engine::of(url)? {
            Engine::Sqlite => Some(sqlite::path_of(url)?),
            Engine::Postgres => None,
        })
    }

    pub async fn open_file(path: &Path, connections: u32) -> Result<Database> {
        let [readers, writers] = SqlitePool::open(path, connections.saturating_sub(1)).await?.map(Pools::Sqlite);
        let writing_thread = Some(Arc::new(WritingThread::start()?));
        Ok(Database { readers, publisher: writers.clone(), writers, writing_thread })
    }

    pub(crate) fn writing_runtime(&self) -> Handle {
        self.writing_thread.as_ref().map_or_else(Handle::current, |thread| thread.runtime.clone())
    }

    /// How many reads can be under way at once.
    pub(crate) fn readers(&self) -> usize {
        match &self.readers {
            Pools::Sqlite(pool) => pool.size(),
            Pools::Postgres(pool) => pool.size(),
        }
    }

    pub fn engine(&self) -> Engine {
        match self.readers {
            Pools::Sqlite(_) => Engine::Sqlite,
            Pools::Postgres(_) => Engine::Postgres,
        }
    }

    pub(in crate::store) fn dialect(&self) -> Dialect {
        Dialect(self.engine())
    }

    /// Whether a commit waits for another process, which leaves this one's cores free meanwhile.
    pub(crate) fn commits_elsewhere(&self) -> bool {
        self.engine() == Engine::Postgres
    }

    pub async fn close(&self) {
        for pools in [&self.readers, &self.writers, &self.publisher] {
            match pools {
                Pools::Sqlite(pool) => pool.close().await,
                Pools::Postgres(pool) => pool.close(),
            }
        }
    }
}

async fn connect_postgres(options: PgConnectOptions, connections: u32) -> Result<Database> {
    let connector = Connector::probe(options).await?;
    let pool = |size: u32| PostgresPool::new(connector.clone(), size).map(Pools::Postgres);
    let readers = connections / 2;
    let (writers, publisher) = match connections - readers {
        0 | 1 => pool(1).map(|shared| (shared.clone(), shared))?,
        writing => (pool(writing - 1)?, pool(1)?),
    };
    Ok(Database { readers: pool(readers)?, writers, publisher, writing_thread: None })
}
