//! Copying a SQLite database into an empty one of either kind. It reads one snapshot and writes one transaction,
//! so the source may be in use, and an interruption leaves the target empty.

mod table;

use std::path::Path;
use std::time::Duration;

use rusqlite::Connection;

use self::table::Table;
use super::migrate::{FORMAT_VERSION, Migration};
use super::sqlite::{self, Access};
use super::{Database, Lock, Result, StoreError, Tx};
use crate::base::clock::Clock;
use crate::base::time::Time;

/// A running process is seen more often than this.
const RECENTLY: Duration = Duration::from_secs(6);

const BATCH_ROWS: u64 = 1000;
const BATCH_BYTES: usize = 4 << 20;

/// One moment of a SQLite database, which is opened to read only. Reading it blocks the thread.
pub struct CopySource {
    connection: Connection,
    migrations: Vec<Migration>,
    tables: Vec<Table>,
}

pub struct Copied {
    /// Each table's name and rows, as counted in both databases.
    pub tables: Vec<(String, u64)>,
    /// A process was running on the source, which may therefore have moved on since.
    pub source_was_live: bool,
}

/// Asks the migrations, since either database may hold the platform's own tables too. Triggers fill those that
/// serve as indexes.
fn table_names(migrations: &[Migration]) -> rusqlite::Result<Vec<String>> {
    let scratch = Connection::open_in_memory()?;
    migrations.iter().try_for_each(|migration| scratch.execute_batch(migration.sqlite))?;
    let names = "SELECT name FROM sqlite_schema
        WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name NOT GLOB 'index_of_*' ORDER BY name";
    scratch.prepare(names)?.query_map([], |row| row.get(0))?.collect()
}

impl CopySource {
    pub fn open(path: &Path, migrations: &[Migration]) -> Result<CopySource> {
        let connection = sqlite::connect(path, Access::Inspect)?;
        connection.execute_batch("BEGIN")?;
        let version: u32 = connection
            .query_one(FORMAT_VERSION, [], |row| row.get(0))
            .map_err(|error| StoreError::Setup(format!("it is not a payhook database: {error}")))?;
        // The copy keeps the source's format, so that a new binary can take the backup before its own upgrade.
        let migrations = migrations.get(..version as usize).ok_or_else(|| {
            StoreError::Setup(format!("it has format version {version}, newer than this payhook's; upgrade payhook"))
        })?;
        let tables = table_names(migrations)?.into_iter().map(|name| Table::read(&connection, name));
        let tables = tables.collect::<rusqlite::Result<_>>()?;
        Ok(CopySource { connection, migrations: migrations.to_vec(), tables })
    }

    pub fn rows(&self) -> u64 {
        self.tables.iter().map(|table| table.rows).sum()
    }

    /// Calls `progress` with the table and the number of rows of each batch.
    pub async fn copy_to(mut self, target: &Database, progress: impl Fn(&str, u64)) -> Result<Copied> {
        let mut tx = self.begin_on_empty(target).await?;
        for table in &mut self.tables {
            table.fit_to(&mut tx).await?;
            copy_rows(&self.connection, table, &mut tx, &progress).await?;
            let count = tx.query(format!("SELECT count(*) AS found FROM {}", table.name));
            let found: u64 = count.one(&mut tx).await?.number("found")?;
            if found != table.rows {
                let (name, rows) = (&table.name, table.rows);
                return Err(StoreError::Setup(format!("{name} has {rows} rows, but its copy has {found}")));
            }
            table.advance_sequences(&mut tx).await?;
        }
        let leases = tx.query("SELECT id FROM dispatchers WHERE lease_until > $1").bind(Clock::default().now());
        let source_was_live = leases.optional(&mut tx).await?.is_some() || self.is_in_use()?;
        // The source's dispatchers will never renew here, so their lanes need not wait for them.
        tx.run_script("UPDATE dispatchers SET renewed_at = 0, lease_until = 0, hint_port = NULL").await?;
        tx.commit().await?;
        Ok(Copied { tables: self.tables.into_iter().map(|table| (table.name, table.rows)).collect(), source_was_live })
    }

    /// Ends the snapshot, to see whether anything has been written since, or a process has just been seen.
    fn is_in_use(&self) -> Result<bool> {
        let version = || self.connection.query_one("PRAGMA data_version", [], |row| row.get::<_, i64>(0));
        let before = version()?;
        self.connection.execute_batch("COMMIT")?;
        // Format 1 has no such column.
        let seen_at = self.connection.query_one("SELECT seen_at FROM payhook_state", [], |row| row.get(0)).unwrap_or(0);
        Ok(version()? != before || Clock::default().now().since(Time(seen_at)) < RECENTLY)
    }

    async fn begin_on_empty(&self, target: &Database) -> Result<Tx> {
        let in_use =
            |sign: &str| StoreError::Setup(format!("the target already holds data ({sign}); give an empty one"));
        let version = target.format_version().await?;
        if version != 0 && version != self.migrations.len() {
            return Err(in_use(&format!("it has format version {version}")));
        }
        target.catch_up(&self.migrations).await?;
        let mut tx = target.write().await?;
        tx.take_time().await?;
        // Keeps out another copy, and a server that starts meanwhile.
        tx.lock(Lock::Migrations).await?;
        tx.run_script("DELETE FROM payhook_state WHERE data_key IS NULL").await?;
        for Table { name, .. } in &self.tables {
            if tx.query(format!("SELECT 1 FROM {name} LIMIT 1")).optional(&mut tx).await?.is_some() {
                return Err(in_use(&format!("{name} has rows")));
            }
        }
        Ok(tx)
    }
}

async fn copy_rows(source: &Connection, table: &Table, tx: &mut Tx, progress: impl Fn(&str, u64)) -> Result<()> {
    let mut select = source.prepare(&table.select())?;
    let (mut rows, mut ended) = (select.raw_query(), false);
    while !ended {
        let (mut batch, mut count, mut bytes) = (table.batch(), 0, 0);
        while !ended && count < BATCH_ROWS && bytes < BATCH_BYTES {
            match rows.next()? {
                Some(row) => (count, bytes) = (count + 1, bytes + table.add(&mut batch, row, tx.engine())?),
                None => ended = true,
            }
        }
        table.insert(batch, tx).await?;
        progress(&table.name, count);
    }
    Ok(())
}
