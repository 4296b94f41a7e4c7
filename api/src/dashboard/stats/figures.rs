//! The statistics as tiles and charts, for the overview and for one webhook.

use std::time::Duration;

use payhook_shared::stats::Stats;
use uuid::Uuid;

use super::chart::{Chart, Series, Shape};
use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::format;
use crate::ops::stats::{self, StatsParams};
use crate::problem::{Problem, Result};

const RANGES: [(&str, u64); 4] = [("1h", 1), ("24h", 24), ("7d", 7 * 24), ("30d", 30 * 24)];
const DEFAULT_RANGE: &str = "24h";
const NO_VALUE: &str = "–";

pub struct Tile {
    pub name: &'static str,
    pub value: String,
    pub note: String,
}

pub struct Report {
    pub stats: Stats,
    range: &'static str,
}

impl Report {
    pub async fn read(visit: &Visit, webhook_id: Option<Uuid>) -> Result<Report> {
        let wanted = visit.query.get("range").unwrap_or(DEFAULT_RANGE);
        let (range, hours) = RANGES
            .into_iter()
            .find(|(name, _)| *name == wanted)
            .ok_or_else(|| Problem::invalid("range", "must be 1h, 24h, 7d or 30d"))?;
        let since = Some(visit.now - Duration::from_secs(hours * 3600));
        let wanted = StatsParams {
            merchant_id: visit.query.owned("merchantId"),
            webhook_id,
            livemode: visit.query.livemode()?,
            since,
            until: None,
        };
        Ok(Report { stats: stats::read(&visit.app, &visit.caller, &wanted).await?, range })
    }

    /// Each range's name, and whether it is the one shown.
    pub fn ranges(&self) -> [(&'static str, bool); 4] {
        RANGES.map(|(name, _)| (name, name == self.range))
    }

    pub fn has_attempts(&self) -> bool {
        self.stats.totals.attempts > 0
    }

    pub fn tiles(&self) -> [Tile; 4] {
        let Stats { totals, backlog, oldest_due_seconds, .. } = &self.stats;
        let (latency, attempts) = (totals.latency.as_ref(), format::count_of(totals.attempts, "attempt", "attempts"));
        [
            Tile {
                name: "Delivered",
                value: format::count(&totals.succeeded),
                note: format!("{} failed for good", format::count(&totals.failed)),
            },
            Tile {
                name: "Success rate",
                value: totals.success_rate.map_or(NO_VALUE.to_owned(), format::percent),
                note: format!("{} of {attempts} failed", format::count(&totals.failed_attempts)),
            },
            Tile {
                name: "Median latency",
                value: latency.map_or(NO_VALUE.to_owned(), |latency| format::millis(&latency.p50_ms)),
                note: latency.map_or("No attempts".to_owned(), |latency| {
                    format!("95% within {}", format::millis(&latency.p95_ms))
                }),
            },
            Tile {
                name: "Backlog",
                value: format::count(backlog),
                note: oldest_due_seconds.map_or(
                    if *backlog > 0 { "Held, or waiting for a retry" } else { "Nothing waits" }.to_owned(),
                    |seconds| format!("Oldest due for {}", format::roughly(seconds as u64)),
                ),
            },
        ]
    }

    pub fn outcomes(&self) -> Chart {
        let series = [
            Series { name: "Succeeded", tone: "main", value: |figures| Some(figures.succeeded as f64) },
            Series { name: "Failed", tone: "bad", value: |figures| Some(figures.failed as f64) },
            // Without it, an outage in which nothing has failed for good yet would look like a quiet day.
            Series {
                name: "Failed attempts, retried",
                tone: "warn",
                value: |figures| Some((figures.failed_attempts - figures.failed).max(0) as f64),
            },
            Series { name: "Cancelled", tone: "dim", value: |figures| Some(figures.cancelled as f64) },
        ];
        Chart::new("Deliveries", Shape::StackedBars, &self.stats, &series, |count| format::count(&(count as i64)))
    }

    pub fn success_rate(&self) -> Chart {
        let series =
            [Series { name: "Of attempts", tone: "good", value: |figures| Some(figures.success_rate? * 100.0) }];
        Chart::new("Success rate", Shape::Lines, &self.stats, &series, |percent| format::percent(percent / 100.0))
    }

    pub fn latency(&self) -> Chart {
        let series = [
            Series { name: "Median", tone: "main", value: |figures| Some(figures.latency.as_ref()?.p50_ms as f64) },
            Series {
                name: "95th percentile",
                tone: "dim",
                value: |figures| Some(figures.latency.as_ref()?.p95_ms as f64),
            },
        ];
        Chart::new("Latency", Shape::Lines, &self.stats, &series, |millis| format::millis(&(millis as i64)))
    }
}
