//! Connections to SQLite, and statements on them.

mod file;
mod reserve;
mod row;
mod thread;

use std::path::Path;
use std::time::Duration;

use deadpool::managed::{Manager, Metrics, Object, Pool, RecycleResult};
use rusqlite::{Connection, Statement};

pub(super) use self::file::path_of;
pub(super) use self::file::{Access, connect};
use self::reserve::Disk;
pub(super) use self::row::{FromCell, SqliteRow};
pub(super) use self::thread::WritingThread;
use self::thread::blocking;
pub(crate) use self::thread::in_background;
use super::error::within;
use super::{Engine, Result, StoreError, Value, pool};

struct Opener {
    path: Box<Path>,
    access: Access,
}

impl Manager for Opener {
    type Type = Connection;
    type Error = StoreError;

    async fn create(&self) -> Result<Connection> {
        let (path, access) = (self.path.clone(), self.access);
        Ok(blocking(access != Access::Write, move || connect(&path, access)).await??)
    }

    async fn recycle(&self, connection: &mut Connection, _: &Metrics) -> RecycleResult<StoreError> {
        Ok(roll_back(connection).map_err(StoreError::from)?)
    }
}

fn roll_back(connection: &Connection) -> rusqlite::Result<()> {
    if connection.is_autocommit() { Ok(()) } else { connection.execute_batch("ROLLBACK") }
}

#[derive(Clone)]
pub(super) struct SqlitePool(Pool<Opener>);

impl SqlitePool {
    /// Gives the readers and the writer.
    pub async fn open(path: &Path, readers: u32) -> Result<[SqlitePool; 2]> {
        file::create_private(path)?;
        reserve::make_room_to_open(path);
        let pool = |access: Access, size: u32| pool::new(Opener { path: path.into(), access }, size).map(SqlitePool);
        let writer = pool(Access::Write, 1)?;
        // A file that cannot be opened should stop the start.
        drop(pool::lend(&writer.0).await?);
        Ok([pool(Access::Read, readers)?, writer])
    }

    /// `begin` runs with the first statement. Without one, each statement is its own transaction.
    pub async fn lend(&self, begin: Option<&'static str>) -> Result<Lent> {
        let connection = within(Engine::Sqlite.patience(), pool::lend(&self.0)).await?;
        Ok(Lent {
            connection: Some(RollsBack(connection)),
            begin,
            only_reads: self.0.manager().access != Access::Write,
        })
    }

    pub async fn empty_log(&self) -> Result<bool> {
        self.lend(None).await?.run(file::empty_log).await
    }

    /// For the writer. Sets room aside, or if `may_spend` and the disk is full gives it up.
    pub async fn keep_reserve(&self, may_spend: bool) -> Result<()> {
        let path: Box<Path> = self.path().into();
        // Without figures for the disk there is nothing to go by.
        let Ok(disk) = blocking(true, move || reserve::keep(&path, may_spend)).await? else { return Ok(()) };
        self.lend(None).await?.run_script(&disk.writer_settings()).await
    }

    pub fn is_full(&self, has_free_pages: bool) -> bool {
        Disk::of(self.path()).is_ok_and(|disk| disk.is_full(has_free_pages))
    }

    pub fn path(&self) -> &Path {
        &self.0.manager().path
    }

    pub fn capacity(&self) -> usize {
        self.0.status().max_size
    }

    /// Waits for the connections that are lent. The last one to close folds the log into the file.
    pub async fn close(&self) {
        loop {
            let idle = self.0.retain(|_, _| false).removed;
            // Every commit is on disk already.
            let _ = blocking(false, move || drop(idle)).await;
            if self.0.status().size == 0 {
                return self.0.close();
            }
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

struct RollsBack(Object<Opener>);

impl Drop for RollsBack {
    fn drop(&mut self) {
        // If this fails the pool tries again, and then gives the connection up.
        let _ = roll_back(&self.0);
    }
}

/// Rolls back when dropped.
pub(super) struct Lent {
    /// Goes along with each statement, so that it returns to the pool only after one that nobody waits for.
    connection: Option<RollsBack>,
    begin: Option<&'static str>,
    only_reads: bool,
}

impl Lent {
    async fn run<T: Send + 'static>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (mut connection, begin) = (self.connection.take().ok_or(StoreError::TimedOut)?, self.begin.take());
        let (connection, result) = blocking(self.only_reads, move || -> rusqlite::Result<_> {
            begin.map_or(Ok(0), |begin| connection.0.prepare_cached(begin)?.raw_execute())?;
            let result = work(&mut connection.0);
            Ok((connection, result))
        })
        .await??;
        self.connection = Some(connection);
        Ok(result?)
    }

    pub async fn fetch(&mut self, sql: String, values: Vec<Value>) -> Result<Vec<SqliteRow>> {
        self.run(move |connection| {
            let mut statement = connection.prepare_cached(&sql)?;
            bind_numbered(&mut statement, &values)?;
            SqliteRow::all(&mut statement)
        })
        .await
    }

    pub async fn execute(&mut self, sql: String, values: Vec<Value>) -> Result<u64> {
        self.run(move |connection| {
            let mut statement = connection.prepare_cached(&sql)?;
            bind_numbered(&mut statement, &values)?;
            Ok(statement.raw_execute()? as u64)
        })
        .await
    }

    /// Runs a statement with `?` for its arguments, again and again until the values are used up.
    pub async fn execute_for_each(&mut self, sql: String, values: Vec<Value>) -> Result<()> {
        self.run(move |connection| {
            let mut statement = connection.prepare_cached(&sql)?;
            let mut rows = values.chunks(statement.parameter_count());
            rows.try_for_each(|row| statement.execute(rusqlite::params_from_iter(row)).map(drop))
        })
        .await
    }

    pub async fn run_script(&mut self, script: &str) -> Result<()> {
        let script = script.to_owned();
        self.run(move |connection| connection.execute_batch(&script)).await
    }

    pub async fn commit(mut self) -> Result<()> {
        self.execute("COMMIT".into(), Vec::new()).await.map(drop)
    }
}

/// To SQLite `$2` is only a name, and takes its place from where it first appears.
fn bind_numbered(statement: &mut Statement<'_>, values: &[Value]) -> rusqlite::Result<()> {
    (1..=statement.parameter_count()).try_for_each(|place| {
        let name = statement.parameter_name(place).unwrap_or_default();
        let value = name.trim_start_matches('$').parse().ok().and_then(|number: usize| values.get(number - 1));
        let value = value.ok_or_else(|| rusqlite::Error::InvalidParameterName(name.into()))?;
        statement.raw_bind_parameter(place, value)
    })
}
