//! The one source of time. On PostgreSQL it follows the database, so nodes agree whatever their own clocks say.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use crate::base::time::Time;

#[derive(Debug, Clone, Default)]
pub struct Clock(Arc<State>);

#[derive(Debug, Default)]
struct State {
    /// A reading of the database's clock. Time is counted from it, so a jump of the node's own clock changes nothing.
    first_reading: OnceLock<(Instant, Time)>,
    correction: AtomicI64,
    injected: AtomicI64,
}

impl Clock {
    pub fn now(&self) -> Time {
        Time(self.lease_now().0.saturating_add(self.0.injected.load(Relaxed)))
    }

    /// Moves `now` this far from the real time, for tests.
    pub fn inject_offset(&self, millis: i64) {
        self.0.injected.store(millis, Relaxed);
    }

    /// The time without the injected offset, so that a test's jump ends no lease.
    pub(crate) fn lease_now(&self) -> Time {
        match self.0.first_reading.get() {
            Some((taken, reading)) => Time((*reading + taken.elapsed()).0 + self.0.correction.load(Relaxed)),
            None => Time(chrono::Utc::now().timestamp_millis()),
        }
    }

    /// Takes in a reading of the database's clock made between `asked` and now.
    pub(crate) fn follow(&self, reading: Time, asked: Time) {
        if self.0.first_reading.set((Instant::now(), reading)).is_err() {
            // Within the round trip nothing is known to be wrong, so correct only what lies outside it.
            let error = reading.0 - reading.0.clamp(asked.0, self.lease_now().0.max(asked.0));
            self.0.correction.fetch_add(error, Relaxed);
        }
    }
}
