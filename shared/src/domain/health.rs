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
    /// Counts only up to the policy's threshold, so that a long outage writes nothing more.
    pub failures: u32,
    pub first_failure_at: Time,
    pub failing: bool,
}

impl HealthPolicy {
    pub(crate) fn after_failure(&self, before: Option<Trouble>, at: Time, gave_up: bool) -> Trouble {
        let before = before.unwrap_or(Trouble { failures: 0, first_failure_at: at, failing: false });
        let failures = (before.failures + 1).min(self.failing_after_attempts);
        Trouble { failures, failing: before.failing || gave_up || failures >= self.failing_after_attempts, ..before }
    }

    pub(crate) fn disables(&self, trouble: Trouble, at: Time) -> bool {
        trouble.failing && self.disable_after.is_some_and(|patience| at.since(trouble.first_failure_at) >= patience)
    }
}
