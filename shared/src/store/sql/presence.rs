//! Knowing that a dispatcher's process is gone, without waiting for its lease. Each holds a lock that ends with it: on
//! PostgreSQL one of its own on the connection that listens, and on SQLite a share of one on the database's folder.

use std::fs::File;
use std::path::Path;
use std::sync::OnceLock;

use tokio::sync::watch;

/// What a `Database` keeps for this.
pub(super) struct Presence {
    pub id: i32,
    /// On PostgreSQL.
    pub is_held: watch::Sender<bool>,
    folder: OnceLock<Option<File>>,
}

impl Default for Presence {
    fn default() -> Presence {
        Presence { id: rand::random_range(1..i32::MAX), is_held: watch::Sender::new(false), folder: OnceLock::new() }
    }
}

impl Presence {
    /// Takes its share of the folder's lock, if the system has such locks.
    pub fn hold_folder(&self, database: &Path) -> Option<&File> {
        let open = || File::open(database.canonicalize().ok()?.parent()?).ok();
        self.folder.get_or_init(open).as_ref().filter(|folder| folder.try_lock_shared().is_ok())
    }

    /// Whether no other process has a share. Only SQLite's writer may ask, as trying lets go of its own for a moment.
    pub fn is_alone_in_folder(&self, database: &Path) -> bool {
        let is_alone = self.hold_folder(database).is_some_and(|folder| folder.try_lock().is_ok());
        self.hold_folder(database);
        is_alone
    }
}
