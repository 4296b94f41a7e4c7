//! Room for the way out of a full disk. To delete is to write to the log first, so once the disk runs low some of it is
//! set aside in a file. While that is spent the database may not grow, so that the room stays the log's.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use fs4::FileExt;

/// A third is for the log, a third for moving what it holds into the file, and the rest for a large commit.
const LARGEST: u64 = 120 << 20;
const LOW: u64 = 4 << 30;
const FULL: u64 = 1 << 20;
const PAGE_BYTES: u64 = 4096;

fn beside(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn file_of(path: &Path) -> PathBuf {
    beside(path, "-reserve")
}

/// In bytes.
pub struct Disk {
    free: u64,
    reserved: u64,
    wanted: u64,
}

impl Disk {
    pub fn of(path: &Path) -> io::Result<Disk> {
        let (space, reserved) = (fs4::statvfs(path)?, fs::metadata(file_of(path)).map_or(0, |file| file.len()));
        match LARGEST.min(space.total_space() / 8) {
            0 => Err(io::ErrorKind::Unsupported.into()),
            wanted => Ok(Disk { free: space.available_space(), reserved, wanted }),
        }
    }

    /// There is no reserve, and to make one would leave the log too little.
    fn is_spent(&self) -> bool {
        self.reserved == 0 && self.free < 2 * self.wanted
    }

    /// Whether the log or the file lacks room. Pages that pruning has freed make up for the file's.
    pub fn is_full(&self, has_free_pages: bool) -> bool {
        if self.reserved > 0 { self.free < FULL } else { self.is_spent() && !has_free_pages }
    }

    pub fn writer_settings(&self) -> String {
        // SQLite takes a limit below the present size for that size.
        let (most_pages, log_pages) = (if self.is_spent() { 1 } else { u32::MAX - 1 }, self.wanted / 3 / PAGE_BYTES);
        format!("PRAGMA max_page_count = {most_pages}; PRAGMA wal_autocheckpoint = {}", log_pages.max(1))
    }
}

fn spend(path: &Path) -> io::Result<()> {
    fs::remove_file(file_of(path))
        .inspect(|()| tracing::warn!("the disk is full; the room in reserve is now for pruning"))
}

pub fn keep(path: &Path, may_spend: bool) -> io::Result<Disk> {
    let disk = Disk::of(path)?;
    if disk.reserved > 0 && disk.free < FULL && may_spend {
        spend(path)?;
    } else if disk.reserved == 0 && disk.free < LOW && !disk.is_spent() {
        File::create(file_of(path))?.allocate(disk.wanted)?;
    } else {
        return Ok(disk);
    }
    Disk::of(path)
}

/// The first to open the database has to make the log's index.
pub fn make_room_to_open(path: &Path) {
    if !beside(path, "-shm").exists() && Disk::of(path).is_ok_and(|disk| disk.free < FULL) {
        // If there is none, opening says what is wrong.
        let _ = spend(path);
    }
}
