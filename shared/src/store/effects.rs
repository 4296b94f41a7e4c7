//! What a transaction means for lanes and counts. It is appended as one row each and folded in later,
//! so that busy writers share no row.

use std::collections::BTreeMap;

use serde_json::json;

use super::Store;
use super::sql::{Result, Row, Rows, Tx};
use crate::stats::Counts;
use crate::time::Time;

pub(super) struct Effects {
    pub now: Time,
    wakeups: BTreeMap<i64, Time>,
    tallies: BTreeMap<i64, Tally>,
    changed: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Tally {
    /// The change in the number of waiting deliveries.
    pub waiting: i64,
    pub counts: Counts,
}

impl Effects {
    pub fn at(now: Time) -> Effects {
        Effects { now, wakeups: BTreeMap::new(), tallies: BTreeMap::new(), changed: false }
    }

    /// The webhook has work that is due at this time.
    pub fn wake(&mut self, webhook_number: i64, due_at: Time) {
        keep_earliest(&mut self.wakeups, webhook_number, due_at);
    }

    /// The webhook has a new version.
    pub fn changed(&mut self, webhook_number: i64) {
        self.changed = true;
        self.wake(webhook_number, self.now);
    }

    pub fn tally(&mut self, webhook_number: i64) -> &mut Tally {
        self.tallies.entry(webhook_number).or_default()
    }

    pub fn woken(&self) -> Vec<i64> {
        self.wakeups.keys().copied().collect()
    }

    /// `origin` is a process that will tell its own dispatcher directly, or 0.
    pub fn rows(&self, origin: i64) -> [Rows; 2] {
        let mut wakeups = Rows::new("lane_wakeups", "created_at, origin, entries");
        if !self.wakeups.is_empty() {
            // Each is `[webhook number, due time]`.
            let entries: Vec<[i64; 2]> = self.wakeups.iter().map(|(number, due_at)| [*number, due_at.0]).collect();
            wakeups.push([self.now.into(), origin.into(), json!(entries).to_string().into()]);
        }
        let mut journal = Rows::new("stats_journal", "created_at, entries");
        if !self.tallies.is_empty() {
            let entries: Vec<Vec<i64>> = self.tallies.iter().map(|(number, tally)| tally.entry(*number)).collect();
            journal.push([self.now.into(), json!(entries).to_string().into()]);
        }
        [wakeups, journal]
    }
}

impl Tally {
    /// `[webhook number, waiting, counts…]`, without trailing zeros.
    fn entry(&self, webhook_number: i64) -> Vec<i64> {
        let used = self.counts.0.iter().rposition(|count| *count != 0).map_or(0, |last| last + 1);
        [&[webhook_number, self.waiting], &self.counts.0[..used]].concat()
    }
}

pub(super) fn keep_earliest(times: &mut BTreeMap<i64, Time>, webhook_number: i64, time: Time) {
    times.entry(webhook_number).and_modify(|earliest| *earliest = time.min(*earliest)).or_insert(time);
}

pub(super) fn read_wakeups(row: &Row) -> Result<impl Iterator<Item = (i64, Time)> + use<>> {
    Ok(row.json::<Vec<(i64, i64)>>("entries")?.into_iter().map(|(number, due_at)| (number, Time(due_at))))
}

pub(super) fn read_tallies(row: &Row) -> Result<impl Iterator<Item = (i64, Tally)> + use<>> {
    Ok(row.json::<Vec<Vec<i64>>>("entries")?.into_iter().filter_map(|entry| {
        let (&[number, waiting], used) = entry.split_first_chunk()?;
        let mut counts = Counts::default();
        counts.0.iter_mut().zip(used).for_each(|(count, value)| *count = *value);
        Some((number, Tally { waiting, counts }))
    }))
}

impl Store {
    /// Commits the transaction with its effects, then tells the dispatchers.
    pub(super) async fn commit(&self, mut tx: Tx, effects: Effects) -> Result<()> {
        for rows in effects.rows(0) {
            rows.insert(&mut tx).await?;
        }
        tx.commit().await?;
        self.signals.announce(effects.woken(), effects.changed);
        Ok(())
    }
}
