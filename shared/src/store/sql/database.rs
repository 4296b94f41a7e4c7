//! Opening either database.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;

use tokio::runtime::Handle;

use super::postgres::{self, PostgresPool, Server};
use super::presence::Presence;
use super::sqlite::{self, SqlitePool, WritingThread};
use super::{Dialect, Engine, Pooler, Result};
use crate::base::crypto::Cipher;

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
    /// For each `Passing` table, one more than the last key that is known to be gone for good; or 0.
    pub(super) floors: Arc<[AtomicI64; 3]>,
    pub(super) presence: Arc<Presence>,
    pub(crate) cipher: Cipher,
    writing_thread: Option<Arc<WritingThread>>,
}

impl Database {
    pub async fn connect(url: &str, connections: u32) -> Result<Database> {
        Database::connect_through(url, connections, Pooler::Auto).await
    }

    pub async fn connect_through(url: &str, connections: u32, pooler: Pooler) -> Result<Database> {
        match Engine::of(url)? {
            Engine::Sqlite => Database::open_file(&sqlite::path_of(url)?, connections).await,
            Engine::Postgres => connect_postgres(url, connections, pooler).await,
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
        Ok(Database {
            readers,
            publisher: writers.clone(),
            writers,
            floors: Arc::default(),
            presence: Arc::default(),
            cipher: Cipher::default(),
            writing_thread,
        })
    }

    pub(crate) fn writing_runtime(&self) -> Handle {
        self.writing_thread.as_ref().map_or_else(Handle::current, |thread| thread.runtime.clone())
    }

    /// Where it is, with no secret.
    pub fn name(&self) -> String {
        match &self.readers {
            Pools::Sqlite(pool) => format!("the SQLite file {}", pool.path().display()),
            Pools::Postgres(pool) => {
                let host = pool.server().host();
                format!(
                    "the PostgreSQL database {} at {}",
                    host.get_database().unwrap_or(host.get_username()),
                    postgres::name_of(host)
                )
            }
        }
    }

    /// How many reads can be under way at once.
    pub(crate) fn readers(&self) -> usize {
        match &self.readers {
            Pools::Sqlite(pool) => pool.capacity(),
            Pools::Postgres(pool) => pool.capacity(),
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

    /// Leaves no earlier state of a page in SQLite's log; PostgreSQL's is beyond reach. False if that has to wait.
    pub(crate) async fn empty_log(&self) -> Result<bool> {
        match &self.writers {
            Pools::Sqlite(pool) => pool.empty_log().await,
            Pools::Postgres(_) => Ok(true),
        }
    }

    /// See `sqlite/reserve.rs`. PostgreSQL's disk is beyond reach.
    pub(crate) async fn keep_reserve(&self, may_spend: bool) -> Result<()> {
        match &self.writers {
            Pools::Sqlite(pool) => pool.keep_reserve(may_spend).await,
            Pools::Postgres(_) => Ok(()),
        }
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

async fn connect_postgres(url: &str, connections: u32, pooler: Pooler) -> Result<Database> {
    let readers = PostgresPool::readers(Server::probe(postgres::parse(url)?, pooler).await?, connections / 2)?;
    let pool = |size: u32| readers.writers(size).map(Pools::Postgres);
    let (writers, publisher) = match connections - connections / 2 {
        0 | 1 => pool(1).map(|shared| (shared.clone(), shared))?,
        writing => (pool(writing - 1)?, pool(1)?),
    };
    Ok(Database {
        readers: Pools::Postgres(readers),
        writers,
        publisher,
        floors: Arc::default(),
        presence: Arc::default(),
        cipher: Cipher::default(),
        writing_thread: None,
    })
}
