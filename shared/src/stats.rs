//! Counts of what happened to deliveries, and the figures shown from them.

use std::ops::AddAssign;

use serde::Serialize;
use utoipa::ToSchema;

use crate::delivery::{Attempt, DeliveryStatus};
use crate::time::Time;

/// The upper ends of the latency histogram's bins, in milliseconds.
pub(crate) const LATENCY_BINS: [i64; 11] = [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 60_000];
pub(crate) const TOTALS: [&str; 5] = ["succeeded", "failed", "cancelled", "failed_attempts", "duration_ms"];

/// The `TOTALS`, then the attempts in each of the `LATENCY_BINS`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts(pub [i64; TOTALS.len() + LATENCY_BINS.len()]);

impl Counts {
    pub(crate) fn count_finished(&mut self, status: DeliveryStatus, change: i64) {
        let [succeeded, failed, cancelled, ..] = &mut self.0;
        match status {
            DeliveryStatus::Succeeded => *succeeded += change,
            DeliveryStatus::Failed => *failed += change,
            DeliveryStatus::Cancelled => *cancelled += change,
            DeliveryStatus::Pending | DeliveryStatus::Retrying => {}
        }
    }

    pub(crate) fn count_attempt(&mut self, attempt: &Attempt) {
        let [_, _, _, failed_attempts, duration_ms, bins @ ..] = &mut self.0;
        let took = i64::from(attempt.duration_ms);
        *failed_attempts += i64::from(attempt.error_kind.is_some());
        *duration_ms += took;
        bins[LATENCY_BINS.partition_point(|end| *end < took).min(LATENCY_BINS.len() - 1)] += 1;
    }

    pub(crate) fn figures(&self) -> Figures {
        let [succeeded, failed, cancelled, failed_attempts, duration_ms, bins @ ..] = self.0;
        let attempts: i64 = bins.iter().sum();
        let latency = (attempts > 0).then(|| Latency {
            mean_ms: duration_ms / attempts,
            p50_ms: percentile(&bins, 50),
            p95_ms: percentile(&bins, 95),
            p99_ms: percentile(&bins, 99),
        });
        let success_rate = (attempts > 0).then(|| (attempts - failed_attempts) as f64 / attempts as f64);
        Figures { succeeded, failed, cancelled, attempts, failed_attempts, success_rate, latency }
    }
}

/// Interpolates within the bin that holds the percentile.
fn percentile(bins: &[i64], percent: i64) -> i64 {
    let (mut rank, mut start) = (bins.iter().sum::<i64>() as f64 * percent as f64 / 100.0, 0);
    for (&count, end) in bins.iter().zip(LATENCY_BINS) {
        if count > 0 && rank <= count as f64 {
            return start + ((end - start) as f64 * rank / count as f64).round() as i64;
        }
        (rank, start) = (rank - count as f64, end);
    }
    start
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Counts) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Stats {
    /// The period, widened to whole buckets.
    pub since: Time,
    pub until: Time,
    pub bucket_seconds: i64,
    pub totals: Figures,
    /// Oldest first, with no gaps.
    pub buckets: Vec<Bucket>,
    /// Deliveries that wait now, whether or not they are due.
    pub backlog: i64,
    /// How long the oldest due delivery of an active webhook has been due.
    pub oldest_due_seconds: Option<f64>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
pub struct Bucket {
    pub start: Time,
    #[serde(flatten)]
    pub figures: Figures,
}

/// Deliveries count when they finish, so one that is retried by hand counts again.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Figures {
    pub succeeded: i64,
    pub failed: i64,
    pub cancelled: i64,
    pub attempts: i64,
    pub failed_attempts: i64,
    /// The share of attempts that succeeded, from 0 to 1.
    pub success_rate: Option<f64>,
    pub latency: Option<Latency>,
}

/// How long attempts took. The percentiles are estimated from a histogram.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Latency {
    pub mean_ms: i64,
    pub p50_ms: i64,
    pub p95_ms: i64,
    pub p99_ms: i64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_lies_in_the_bin_that_holds_it() {
        let bins = [0, 0, 0, 90, 0, 0, 10, 0, 0, 0, 0];
        assert_eq!([45, 90, 95].map(|percent| percentile(&bins, percent)), [75, 100, 750]);
    }
}
