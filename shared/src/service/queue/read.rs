//! Getting the due work of lanes that the caller owns, and clearing away what cannot be sent.

use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;

use tracing::Instrument;

use super::cancel;
use crate::base::time::Time;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::queue::due::{self, Due, LaneRead};
use crate::store::queue::ordering;
use crate::store::sql::{Result, traced};
use crate::store::webhooks;

/// Comes for each lane asked about, unless its webhook is gone or unreadable.
#[derive(Debug, Default)]
pub struct LaneWork {
    pub version: i64,
    /// Set if the caller's version is not the present one.
    pub webhook: Option<Webhook>,
    /// Soonest due first.
    pub jobs: Vec<DueDelivery>,
    /// More may be due now.
    pub more: bool,
    /// Some that are due wait for an earlier one of their key.
    pub blocked: bool,
    /// When the next delivery that is not yet due will be.
    pub next_due: Option<Time>,
    /// The receiver has asked for nothing to be sent before this.
    pub quiet_until: Option<Time>,
    /// Whatever fell due from the lane's floor until before this time is among these, or held.
    pub seen_until: Option<Time>,
}

impl Store {
    /// While the dispatcher falls behind for want of cores, publishers in this process give way a little.
    pub fn note_starved(&self, is_starved: bool) {
        self.signals.starved.store(is_starved, Relaxed);
    }

    pub async fn read_lanes(&self, read: LaneRead) -> Result<HashMap<i64, LaneWork>> {
        self.find_work(read, false).instrument(traced("read")).await
    }

    pub(super) async fn find_work(&self, read: LaneRead, is_poll: bool) -> Result<HashMap<i64, LaneWork>> {
        let now = self.clock.now();
        let mut found = due::read(&self.db, &read, is_poll, now).await?;
        let outdated = read
            .lanes
            .iter()
            .filter(|(number, known)| found.get(number).is_some_and(|due| Some(due.version) != *known));
        let outdated: Vec<i64> = outdated.map(|(number, _)| *number).collect();
        let mut renewed = HashMap::new();
        if !outdated.is_empty() {
            let webhooks = webhooks::by_numbers(&self.db, &self.cipher, outdated.clone()).await?;
            renewed.extend(webhooks.into_iter().map(|webhook| (webhook.number, webhook)));
            outdated
                .iter()
                .filter(|number| !renewed.contains_key(number))
                .for_each(|number| drop(found.remove(number)));
        }
        let mut lanes = HashMap::with_capacity(found.len());
        for (number, due) in found {
            let end = if due.rows >= read.limit { due.last_due } else { Some(now) };
            let seen_until = end.into_iter().chain(due.first_left).min().filter(|_| due.is_open);
            lanes.insert(number, self.work_of(number, due, renewed.remove(&number), seen_until, read.limit).await?);
        }
        Ok(lanes)
    }

    async fn work_of(
        &self,
        number: i64,
        due: Due,
        webhook: Option<Webhook>,
        seen_until: Option<Time>,
        limit: usize,
    ) -> Result<LaneWork> {
        let Due { version, deleted, quiet_until, next_due, deliveries: jobs, rows, blocked, orphans, unkeyed, .. } =
            due;
        let jobs = jobs.into_iter().map(|(_, job)| job).collect();
        let mut work =
            LaneWork { version, webhook, jobs, more: rows >= limit, blocked, next_due, quiet_until, seen_until };
        if work.webhook.as_ref().is_some_and(|webhook| webhook.version != work.version) {
            // It changed again between the two reads, perhaps by one of these being cancelled.
            (work.jobs, work.more, work.seen_until) = (Vec::new(), true, None);
        } else if deleted {
            work.more = cancel::some_of_deleted(self, number).await?;
        } else if !orphans.is_empty() {
            tracing::warn!(?orphans, "cancelling deliveries whose event is gone");
            work.more = cancel::unsendable(self, orphans).await.map(|()| true)?;
        } else if !unkeyed.is_empty() {
            let mut tx = self.db.write().await?;
            ordering::add_keys_to(&mut tx, unkeyed).await?;
            tx.commit().await?;
            (work.jobs, work.more, work.seen_until) = (Vec::new(), true, None);
        } else if blocked && (work.more || (work.jobs.is_empty() && work.next_due.is_some())) {
            // Parking is a write, so it waits until blocked rows fill a read or have a long wait ahead.
            let mut tx = self.db.write().await?;
            ordering::park_blocked(&mut tx, number, self.clock.now()).await?;
            tx.commit().await?;
        }
        Ok(work)
    }
}
