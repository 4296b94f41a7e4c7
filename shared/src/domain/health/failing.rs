//! When a run of failed attempts makes a webhook failing, and when it disables it. Pure.

use std::time::Duration;

use crate::base::time::Time;

#[derive(Debug, Clone, Copy)]
pub struct HealthPolicy {
    pub failing_after_attempts: u32,
    pub disable_after: Option<Duration>,
}

/// A run of failures with no success since.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Trouble {
    /// Counts only up to the policy's threshold.
    pub failures: u32,
    pub first_failure_at: Time,
    pub last_failure_at: Time,
    /// The time between its failures, less the long spells in which nothing was sent.
    pub time_failing: Duration,
    pub failing: bool,
}

impl HealthPolicy {
    /// `waited` is the wait of the schedule that came before this attempt.
    pub(crate) fn after_failure(&self, before: Option<Trouble>, at: Time, waited: Duration, gave_up: bool) -> Trouble {
        let start = Trouble {
            failures: 0,
            first_failure_at: at,
            last_failure_at: at,
            time_failing: Duration::ZERO,
            failing: false,
        };
        let before = before.unwrap_or(start);
        let failures = (before.failures + 1).min(self.failing_after_attempts);
        // Two failures say little about a long spell between them, unless a delivery spent it waiting for its retry.
        let (gap, long) =
            (at.since(before.last_failure_at), self.disable_after.map_or(Duration::MAX, |after| after / 2));
        let counted = if gap.saturating_sub(waited) < long { gap } else { waited };
        Trouble {
            failures,
            first_failure_at: before.first_failure_at,
            last_failure_at: before.last_failure_at.max(at),
            time_failing: before.time_failing + counted,
            failing: before.failing || gave_up || failures >= self.failing_after_attempts,
        }
    }

    pub(crate) fn disables(&self, trouble: Trouble) -> bool {
        trouble.failing && self.disable_after.is_some_and(|patience| trouble.time_failing >= patience)
    }
}
