//! Changes to the counts, written with their cause as one row, so that busy writers share none.

use serde_json::json;

use crate::domain::queue::effects::{Effects, Tally};
use crate::domain::stats::figures::{Counts, LATENCY_BINS, TOTALS};
use crate::store::sql::{Result, Row, Rows};

/// The webhook number under which the sums over all webhooks are kept.
pub const ALL: i64 = 0;

/// The one column that is a maximum, and not a sum.
pub const SLOWEST: &str = "slowest_ms";

pub fn count_columns() -> impl Iterator<Item = String> {
    TOTALS
        .into_iter()
        .map(String::from)
        .chain(LATENCY_BINS.map(|end| format!("within_{end}")))
        .chain([SLOWEST.to_owned()])
}

pub fn rows(effects: &Effects) -> Rows {
    let mut rows = Rows::new("stats_journal", "created_at, tallies");
    let earlier = effects.corrections.iter().map(|(time, tallies)| (*time, tallies));
    for (time, tallies) in earlier.chain([(effects.now, &effects.tallies)]).filter(|(_, tallies)| !tallies.is_empty()) {
        let entries: Vec<Vec<i64>> = tallies.iter().map(|(number, tally)| entry(*number, tally)).collect();
        rows.push([time.into(), json!(entries).to_string().into()]);
    }
    rows
}

/// `[webhook number, waiting, counts…]`, without trailing zeros unless it counts an attempt.
fn entry(webhook_number: i64, Tally { waiting, counts }: &Tally) -> Vec<i64> {
    let used = counts.0.iter().rposition(|count| *count != 0).map_or(0, |last| last + 1);
    let used = if used > TOTALS.len() { counts.0.len() } else { used };
    [&[webhook_number, *waiting], &counts.0[..used]].concat()
}

pub fn read_tallies(row: &Row) -> Result<impl Iterator<Item = (i64, Tally)> + use<>> {
    Ok(row.json::<Vec<Vec<i64>>>("tallies")?.into_iter().filter_map(|entry| {
        let (&[number, waiting], used) = entry.split_first_chunk()?;
        let mut counts = Counts::default();
        counts.0.iter_mut().zip(used).for_each(|(count, value)| *count = *value);
        let slowest = counts.0.len() - 1;
        if (TOTALS.len() + 1..=slowest).contains(&used.len()) {
            // Format 1 did not note its slowest attempt.
            counts.0[slowest] = LATENCY_BINS[LATENCY_BINS.len() - 1];
        }
        Some((number, Tally { waiting, counts }))
    }))
}
