//! What a transaction means for lanes and counts. It is appended as one row each and folded in later,
//! so that busy writers share no row.

use std::collections::BTreeMap;

use crate::base::time::Time;
use crate::domain::history::delivery::DeliveryStatus;
use crate::domain::stats::figures::{Counts, MINUTE, account, floor};

pub struct Effects {
    pub now: Time,
    pub wakeups: BTreeMap<i64, Time>,
    pub tallies: BTreeMap<i64, Tally>,
    /// To the counts of earlier minutes.
    pub corrections: BTreeMap<Time, BTreeMap<i64, Tally>>,
    pub changed: bool,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Tally {
    /// The change in the number of waiting deliveries.
    pub waiting: i64,
    pub counts: Counts,
}

impl Effects {
    pub fn at(now: Time) -> Effects {
        Effects {
            now,
            wakeups: BTreeMap::new(),
            tallies: BTreeMap::new(),
            corrections: BTreeMap::new(),
            changed: false,
        }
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

    pub fn tally(&mut self, webhook_number: i64, livemode: bool) -> &mut Tally {
        self.tallies.entry(account(webhook_number, livemode)).or_default()
    }

    /// Takes back what a delivery came to at that time, as it waits again.
    pub fn uncount(&mut self, webhook_number: i64, livemode: bool, status: DeliveryStatus, finished_at: Time) {
        let tallies = self.corrections.entry(Time(floor(finished_at.0, MINUTE))).or_default();
        tallies.entry(account(webhook_number, livemode)).or_default().counts.count_finished(status, -1);
    }

    pub fn woken(&self) -> Vec<i64> {
        self.wakeups.keys().copied().collect()
    }
}

pub fn keep_earliest(times: &mut BTreeMap<i64, Time>, webhook_number: i64, time: Time) {
    times.entry(webhook_number).and_modify(|earliest| *earliest = time.min(*earliest)).or_insert(time);
}
