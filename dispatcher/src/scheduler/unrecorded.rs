//! Outcomes that gather into a batch to record.

use std::time::{Duration, Instant};

use payhook_shared::share::Ledger;
use payhook_shared::store::Outcome;

/// Outcomes gather this long, so that recording leaves the disk to publishing. A crash sends these again.
pub const GATHER: Duration = Duration::from_millis(50);

pub const FULL_BATCH: usize = 1024;

/// Sending stops at this many, so that a slow database bounds memory and duplicates.
pub const MOST_UNRECORDED: usize = 2048;

pub struct Unrecorded {
    /// Those that wait and those being written, by merchant.
    pub ledger: Ledger,
    pub waiting: Vec<Outcome>,
    pub due: Option<Instant>,
    pub being_written: usize,
    pub gathers_for: Duration,
}

impl Unrecorded {
    pub fn new() -> Unrecorded {
        Unrecorded {
            ledger: Ledger::new(MOST_UNRECORDED),
            waiting: Vec::new(),
            due: None,
            being_written: 0,
            gathers_for: GATHER,
        }
    }

    pub fn count(&self) -> usize {
        self.ledger.used()
    }

    /// Those that wait are to be recorded without gathering more.
    pub fn hurry(&mut self, now: Instant) {
        self.due = self.due.map(|_| now);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.due.filter(|_| self.being_written == 0)
    }
}
