//! Where a lane's reads of the queue start. While an old snapshot is open, PostgreSQL keeps the rows of finished
//! deliveries, and a read from the beginning steps over them all.
//!
//! Every row that is due before the floor is held by the lane, or has a wake-up on its way that will lower the floor.

use std::time::{Duration, Instant};

use payhook_shared::time::Time;

/// A row falls due a little before it is committed. Most are found in this margin, without waiting for a wake-up.
const MARGIN: Duration = Duration::from_millis(250);

/// A read starts at the beginning this often, for rows that were put there by hand.
const FULL_READ: Duration = Duration::from_secs(300);

const BEGINNING: Time = Time(0);

pub struct Floor {
    time: Time,
    /// The least that it was lowered to since the last read began.
    lowered: Option<Time>,
    last_reset: Instant,
}

impl Floor {
    pub fn new(now: Instant) -> Floor {
        Floor { time: BEGINNING, lowered: None, last_reset: now }
    }

    pub fn is_at_beginning(&self) -> bool {
        self.time <= BEGINNING
    }

    /// True if it was higher.
    pub fn lower(&mut self, time: Time) -> bool {
        self.lowered = Some(self.lowered.map_or(time, |lowered| lowered.min(time)));
        let was_higher = time < self.time;
        self.time = self.time.min(time);
        was_higher
    }

    pub fn reset(&mut self) {
        self.lower(BEGINNING);
    }

    pub fn begin_read(&mut self, now: Instant) -> Time {
        if now > self.last_reset + FULL_READ {
            (self.time, self.last_reset) = (BEGINNING, now);
        }
        self.lowered = None;
        self.time
    }

    pub fn raise(&mut self, seen_until: Time) {
        let raised = self.time.max(seen_until - MARGIN);
        self.time = self.lowered.map_or(raised, |lowered| lowered.min(raised));
    }
}
