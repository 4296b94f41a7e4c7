//! Counts of what happened to deliveries, and the figures shown from them.

use std::collections::BTreeMap;
use std::ops::AddAssign;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use crate::base::time::{Period, Time};
use crate::domain::history::delivery::{Attempt, DeliveryStatus};

/// The upper ends of the latency histogram's bins, in milliseconds.
pub(crate) const LATENCY_BINS: [i64; 11] = [10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 60_000];
pub(crate) const TOTALS: [&str; 5] = ["succeeded", "failed", "cancelled", "failed_attempts", "duration_ms"];

pub(crate) const MINUTE: i64 = 60_000;
pub(crate) const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
pub(crate) const STORED_WIDTHS: [i64; 3] = [MINUTE, HOUR, DAY];
const SHOWN_WIDTHS: [i64; 7] = [MINUTE, 5 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY, 7 * DAY];
const MOST_BUCKETS: i64 = 100;
pub(crate) const MINUTES_KEPT: Duration = Duration::from_secs(2 * 24 * 3600);

/// The number under which a webhook's live or test data is counted.
pub(crate) fn account(webhook_number: i64, livemode: bool) -> i64 {
    if livemode { webhook_number } else { -1 - webhook_number }
}

/// The start of the bucket that holds a time.
pub(crate) fn floor(time: i64, width: i64) -> i64 {
    time - time.rem_euclid(width)
}

/// A period cut into buckets, whose counts are being added up.
pub(crate) struct Timeline {
    pub since: i64,
    pub until: i64,
    width: i64,
    buckets: BTreeMap<i64, Counts>,
}

impl Timeline {
    /// Without a period, the last 24 hours.
    pub fn of(period: Period, now: Time) -> Timeline {
        let until = period.until.map_or(now.0 + 1, |until| until.0);
        let since = period.since.map_or(until - DAY, |since| since.0).min(until - 1);
        let finest = if Time(since) < now - MINUTES_KEPT { HOUR } else { MINUTE };
        let width = SHOWN_WIDTHS.into_iter().find(|width| *width >= finest && until - since <= width * MOST_BUCKETS);
        let width = width.unwrap_or(((until - since) / MOST_BUCKETS / DAY + 1) * DAY);
        let (since, until) = (floor(since, width), floor(until - 1, width) + width);
        let buckets = (0..(until - since) / width).map(|index| (since + index * width, Counts::default())).collect();
        Timeline { since, until, width, buckets }
    }

    /// The widest stored buckets that fit into these.
    pub fn stored_width(&self) -> Option<i64> {
        STORED_WIDTHS.into_iter().rfind(|stored| self.width % stored == 0)
    }

    pub fn add(&mut self, time: i64, counts: Counts) {
        if let Some(sum) = self.buckets.get_mut(&floor(time, self.width)) {
            *sum += counts;
        }
    }

    pub fn into_stats(self, backlog: i64, oldest_due: Option<Duration>) -> Stats {
        let mut totals = Counts::default();
        self.buckets.values().for_each(|counts| totals += *counts);
        let buckets =
            self.buckets.iter().map(|(start, counts)| Bucket { start: Time(*start), figures: counts.figures() });
        Stats {
            since: Time(self.since),
            until: Time(self.until),
            bucket_seconds: self.width / 1000,
            totals: totals.figures(),
            buckets: buckets.collect(),
            backlog,
            oldest_due_seconds: oldest_due.map(|age| age.as_secs_f64()),
        }
    }
}

/// The `TOTALS`, the attempts in each of the `LATENCY_BINS`, and the slowest attempt's milliseconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counts(pub [i64; TOTALS.len() + LATENCY_BINS.len() + 1]);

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
        let [_, _, _, failed_attempts, duration_ms, bins @ .., slowest] = &mut self.0;
        let took = i64::from(attempt.duration_ms);
        *failed_attempts += i64::from(attempt.error_kind.is_some());
        *duration_ms += took;
        *slowest = took.max(*slowest);
        bins[LATENCY_BINS.partition_point(|end| *end < took).min(LATENCY_BINS.len() - 1)] += 1;
    }

    pub(crate) fn figures(&self) -> Figures {
        // Taking back what a delivery of format 1 came to can miss its bucket.
        let [succeeded, failed, cancelled, failed_attempts, duration_ms, bins @ .., slowest] =
            self.0.map(|count| count.max(0));
        let attempts: i64 = bins.iter().sum();
        let latency = (attempts > 0).then(|| Latency {
            mean_ms: duration_ms / attempts,
            p50_ms: percentile(&bins, slowest, 50),
            p95_ms: percentile(&bins, slowest, 95),
            p99_ms: percentile(&bins, slowest, 99),
        });
        let success_rate = (attempts > 0).then(|| (attempts - failed_attempts) as f64 / attempts as f64);
        Figures { succeeded, failed, cancelled, attempts, failed_attempts, success_rate, latency }
    }
}

/// Interpolates within the bin that holds the percentile, which ends at the slowest attempt at the latest.
fn percentile(bins: &[i64], slowest: i64, percent: i64) -> i64 {
    let (mut rank, mut start) = (bins.iter().sum::<i64>() as f64 * percent as f64 / 100.0, 0);
    for (&count, end) in bins.iter().zip(LATENCY_BINS) {
        if count > 0 && rank <= count as f64 {
            return start + ((slowest.clamp(start, end) - start) as f64 * rank / count as f64).round() as i64;
        }
        (rank, start) = (rank - count as f64, end);
    }
    start
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Counts) {
        let ([sums @ .., slowest], [counts @ .., other_slowest]) = (&mut self.0, other.0);
        sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        *slowest = other_slowest.max(*slowest);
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

/// A delivery counts once, when it last finished.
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
        assert_eq!([45, 90, 95].map(|percent| percentile(&bins, 1000, percent)), [75, 100, 750]);
    }
}
