//! Connections to SQLite. Each has a thread of its own, and on a busy machine a trip there and back takes longer than
//! most statements. So those whose result nobody waits for travel together, and a publish takes one trip.

use std::path::Path;
use std::time::{Duration, Instant};

use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleResult};
use sqlx::sqlite::{SqliteArguments, SqliteConnectOptions, SqliteJournalMode, SqliteRow, SqliteSynchronous};
use sqlx::{AssertSqlSafe, ConnectOptions, Connection, SqliteConnection};

use super::error::within;
use super::{Engine, Result, StoreError, Value, pool};

/// Statements that travel together are prepared and cached together, so these bound the memory of both.
const MOST_DEFERRED_VALUES: usize = 2000;
const MOST_DEFERRED_BYTES: usize = 4 << 20;

struct Opener(SqliteConnectOptions);

impl Manager for Opener {
    type Type = SqliteConnection;
    type Error = sqlx::Error;

    async fn create(&self) -> sqlx::Result<SqliteConnection> {
        let started = Instant::now();
        // Switching a new file to WAL does not wait its turn, so processes that start together must try again.
        loop {
            match self.0.connect().await {
                Err(sqlx::Error::Database(error))
                    if error.message().contains("locked") && started.elapsed() < Engine::Sqlite.patience() =>
                {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
                connection => return connection,
            }
        }
    }

    async fn recycle(&self, _: &mut SqliteConnection, _: &Metrics) -> RecycleResult<sqlx::Error> {
        Ok(())
    }
}

#[derive(Clone)]
pub(super) struct SqlitePool(Pool<Opener>);

impl SqlitePool {
    /// Gives the readers and the writer.
    pub async fn open(options: SqliteConnectOptions, readers: u32) -> Result<[SqlitePool; 2]> {
        create_private(options.get_filename())?;
        let options = options
            .synchronous(SqliteSynchronous::Full)
            .busy_timeout(Duration::from_secs(5))
            .pragma("temp_store", "MEMORY")
            .pragma("fullfsync", "ON")
            .row_buffer_size(4096)
            .disable_statement_logging();
        let writing = options
            .clone()
            .journal_mode(SqliteJournalMode::Wal)
            // Most commits walk the whole cache, so a larger one is slower.
            .pragma("cache_size", "-8192")
            .pragma("wal_autocheckpoint", "10000")
            .pragma("journal_size_limit", "67108864")
            .statement_cache_capacity(80);
        let writer = pool::new(Opener(writing), 1)?;
        // A file that cannot be opened should stop the start.
        drop(pool::lend(&writer).await?);
        Ok([pool::new(Opener(options.pragma("query_only", "ON")), readers)?, writer].map(SqlitePool))
    }

    /// `begin` itself runs with the transaction's first statement.
    pub async fn begin(&self, begin: &str) -> Result<Transaction> {
        let connection = Some(within(Engine::Sqlite.patience(), pool::lend(&self.0)).await?);
        Ok(Transaction { connection, script: format!("{begin};"), values: Vec::new() })
    }

    pub async fn fetch(&self, sql: String, values: Vec<Value>) -> sqlx::Result<Vec<SqliteRow>> {
        sqlx::query_with(AssertSqlSafe(sql), arguments(values)?).fetch_all(&mut *pool::lend(&self.0).await?).await
    }

    /// Waits for the connections that are lent. The last one to close folds the log into the file.
    pub async fn close(&self) {
        loop {
            for connection in self.0.retain(|_, _| false).removed {
                // Every commit is on disk already.
                let _ = connection.close().await;
            }
            if self.0.status().size == 0 {
                return self.0.close();
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

fn arguments(values: Vec<Value>) -> sqlx::Result<SqliteArguments> {
    let mut arguments = SqliteArguments::default();
    sqlx::Arguments::reserve(&mut arguments, values.len(), 0);
    values.into_iter().try_for_each(|value| value.add_to_sqlite(&mut arguments)).map_err(sqlx::Error::Encode)?;
    Ok(arguments)
}

/// Rolls back when dropped.
pub(super) struct Transaction {
    /// `None` once it has committed.
    connection: Option<Object<Opener>>,
    /// Statements that have yet to run, with a value for each `?`.
    script: String,
    values: Vec<Value>,
}

impl Transaction {
    fn connection(&mut self) -> sqlx::Result<&mut SqliteConnection> {
        self.connection.as_deref_mut().ok_or(sqlx::Error::PoolClosed)
    }

    /// Its error may come from any later call.
    pub async fn defer(&mut self, sql: &str, values: Vec<Value>) -> sqlx::Result<()> {
        if self.values.len() + values.len() > MOST_DEFERRED_VALUES {
            self.flush().await?;
        }
        self.script.extend([sql, ";"]);
        self.values.extend(values);
        let bytes: usize = self.values.iter().map(Value::bytes).sum();
        if self.values.len() > MOST_DEFERRED_VALUES || bytes > MOST_DEFERRED_BYTES {
            self.flush().await
        } else {
            Ok(())
        }
    }

    async fn flush(&mut self) -> sqlx::Result<()> {
        let (script, values) = (std::mem::take(&mut self.script), std::mem::take(&mut self.values));
        if !script.is_empty() {
            sqlx::query_with(AssertSqlSafe(script), arguments(values)?).execute(self.connection()?).await?;
        }
        Ok(())
    }

    pub async fn fetch(&mut self, sql: String, values: Vec<Value>) -> sqlx::Result<Vec<SqliteRow>> {
        // A `$1` would count from the deferred values.
        if !self.values.is_empty() {
            self.flush().await?;
        }
        let sql = std::mem::take(&mut self.script) + &sql;
        sqlx::query_with(AssertSqlSafe(sql), arguments(values)?).fetch_all(self.connection()?).await
    }

    pub async fn execute(&mut self, sql: String, values: Vec<Value>) -> sqlx::Result<u64> {
        self.flush().await?;
        Ok(sqlx::query_with(AssertSqlSafe(sql), arguments(values)?).execute(self.connection()?).await?.rows_affected())
    }

    pub async fn run_script(&mut self, script: &str) -> sqlx::Result<()> {
        self.flush().await?;
        sqlx::raw_sql(AssertSqlSafe(script)).execute(self.connection()?).await.map(drop)
    }

    pub async fn commit(mut self) -> sqlx::Result<()> {
        self.script.push_str("COMMIT");
        self.flush().await?;
        self.connection = None;
        Ok(())
    }
}

impl Drop for Transaction {
    fn drop(&mut self) {
        if let (Some(mut connection), Ok(runtime)) = (self.connection.take(), tokio::runtime::Handle::try_current()) {
            // It fails only if nothing had begun, or SQLite has rolled back by itself.
            runtime.spawn(async move { drop(sqlx::raw_sql("ROLLBACK").execute(&mut *connection).await) });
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
