//! A node whose clock is wrong, by libfaketime.

use std::fs;
use std::path::PathBuf;

use crate::support::*;

pub struct WrongClock {
    library: PathBuf,
    name: String,
}

impl WrongClock {
    /// `offset` is such as `+3h`. `None` means that the test is skipped.
    pub fn new(site: &Site, offset: &str) -> Option<Self> {
        let folders = fs::read_dir("/usr/lib").into_iter().flatten().flatten();
        let Some(library) =
            folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1")).find(|file| file.is_file())
        else {
            skip("libfaketime");
            return None;
        };
        let clock = Self { library, name: format!("clock-{}", uuid::Uuid::new_v4()) };
        clock.set(site, offset);
        Some(clock)
    }

    /// Running processes see the jump within two seconds.
    pub fn set(&self, site: &Site, offset: &str) {
        site.write(&self.name, offset);
    }

    pub fn on(&self, launch: Launch) -> Launch {
        launch
            .env("LD_PRELOAD", self.library.display())
            .env("FAKETIME_TIMESTAMP_FILE", &self.name)
            .env("FAKETIME_CACHE_DURATION", 1)
            .env("FAKETIME_DONT_FAKE_MONOTONIC", 1)
    }
}
