//! Finding, making and opening SQLite's file.

use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::store::sql::{Result, StoreError};

/// Most commits walk the whole cache, so a larger one is slower. What is deleted is overwritten, since an event that is
/// erased later may have been an outbox row before.
const WRITER_SETTINGS: &str = "PRAGMA cache_size = -8192; PRAGMA wal_autocheckpoint = 10240;
    PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = ON";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Write,
    Read,
    /// Leaves the files as they are, even when it is the last to close.
    Inspect,
}

pub fn path_of(url: &str) -> Result<PathBuf> {
    let rest = url.trim().trim_start_matches("sqlite:");
    let rest = rest.strip_prefix("//").unwrap_or(rest);
    let (path, options) = rest.split_once('?').unwrap_or((rest, ""));
    let refuse = |why: &str| Err(StoreError::Setup(why.into()));
    let Ok(path) = percent_decode_str(path).decode_utf8() else { return refuse("the SQLite path is not UTF-8") };
    if ["", ":memory:"].contains(&&*path) || options.contains("mode=memory") {
        return refuse("SQLite needs a file: a database in memory would lose accepted events");
    }
    // Other programs' URLs often carry these, and they ask for nothing that is not so anyway.
    match options.split('&').find(|option| !["", "mode=rwc", "mode=rw", "cache=private"].contains(option)) {
        Some(option) => refuse(&format!("a SQLite URL is sqlite://PATH; remove the option {option:?}")),
        // SQLite would take a path that starts with `file:` for a URL of its own.
        None if path.starts_with("file:") => Ok(Path::new(".").join(&*path)),
        None => Ok(PathBuf::from(&*path)),
    }
}

/// SQLite would make the file readable by everyone; its side files take their mode from this one.
pub fn create_private(path: &Path) -> Result<()> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    match options.write(true).create_new(true).open(path) {
        Err(error) if error.kind() != std::io::ErrorKind::AlreadyExists => {
            Err(StoreError::Setup(format!("cannot create {}: {error}", path.display())))
        }
        _ => Ok(()),
    }
}

pub fn connect(path: &Path, access: Access) -> rusqlite::Result<Connection> {
    let mode =
        if access == Access::Inspect { OpenFlags::SQLITE_OPEN_READ_ONLY } else { OpenFlags::SQLITE_OPEN_READ_WRITE };
    let mut connection = Connection::open_with_flags(path, mode | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_handler(Some(wait_for_lock))?;
    connection.set_prepared_statement_cache_capacity(100);
    connection.execute_batch("PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA temp_store = MEMORY")?;
    if access != Access::Write {
        return connection.execute_batch("PRAGMA query_only = ON").map(|()| connection);
    }
    // Switching a new file to WAL does not wait its turn, so processes that start together must try again.
    let mut tries = 0;
    while let Err(error) = connection.pragma_update(None, "journal_mode", "WAL") {
        if error.sqlite_error_code() != Some(ErrorCode::DatabaseBusy) || !wait_for_lock(tries) {
            return Err(error);
        }
        tries += 1;
    }
    connection.execute_batch(WRITER_SETTINGS).map(|()| connection)
}

/// Moves the log into the file and cuts it to nothing. False if a reader is in the way: publishing waits for none.
pub fn empty_log(connection: &mut Connection) -> rusqlite::Result<bool> {
    connection.busy_handler(None::<fn(i32) -> bool>)?;
    let is_busy = connection.query_one("PRAGMA wal_checkpoint(TRUNCATE)", [], |row| row.get::<_, bool>(0));
    connection.busy_handler(Some(wait_for_lock))?;
    Ok(!is_busy?)
}

/// False after five seconds. A busy process frees the lock only for an instant, which SQLite's own long sleeps miss.
fn wait_for_lock(tries: i32) -> bool {
    const QUICK_TRIES: i32 = 1000;
    std::thread::sleep(Duration::from_micros(if tries < QUICK_TRIES { 100 } else { 2000 }));
    tries < QUICK_TRIES + 2400
}
