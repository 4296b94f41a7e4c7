//! Starting requests, and gathering their outcomes into batches to record.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use payhook_shared::store::{DueDelivery, Outcome, Verdict};
use payhook_shared::time::Time;

use super::capacity::Claim;
use super::lane::Lane;
use super::unrecorded::{FULL_BATCH, GATHER, MOST_UNRECORDED};
use super::{Report, Scheduler, list};
use crate::http::{LONGEST_STALL, Unsent};
use crate::recorder::Recorded;
use crate::sender::Sent;

/// After a batch of this size the next gathers twice as long, since each writes a page or two for every webhook.
const LARGE_BATCH: usize = 256;

/// With this many requests in flight, each waiting this long for a core, more would take memory and gain nothing.
const CROWD: usize = 256;
const CROWDED_LAG: Duration = Duration::from_millis(3);

/// Requests start this many at a time, and the answers that have come are read in between. So a backlog for thousands
/// of quick receivers does not take thousands of connections, with their memory.
const SENDS_A_ROUND: usize = 64;

/// How long a delivery is left alone when its attempt cannot be recorded.
const REST: Duration = Duration::from_secs(60);

impl Scheduler {
    /// Goes round the lanes one request at a time, so that none can take a slot that another has waited for.
    pub(super) fn start_sends(&mut self, now: Instant) {
        while let Some(&Reverse((_, number))) = self.timers.peek().filter(|Reverse((at, _))| *at <= now) {
            self.timers.pop();
            self.with_lane(number, |lane| lane.listed.to_send = false);
        }
        self.has_more_to_send = false;
        if !self.lease.holds(now) || !self.ownership.may_send(now) || self.unrecorded.count() >= MOST_UNRECORDED {
            return;
        }
        let (mut refused, mut started) = (Vec::new(), 0);
        while started < SENDS_A_ROUND
            && let Some(number) = self.to_send.pop_front()
        {
            let Some(lane) = self.lanes.get_mut(&number) else { continue };
            if let Some((index, delivery)) = lane.next_delivery() {
                let claim = Claim {
                    merchant_id: delivery.merchant_id.clone(),
                    speed: lane.pace.speed_for(delivery),
                    extra: lane.pace.in_flight > 0,
                    event_bytes: delivery.size,
                };
                if now < lane.pace.next_send {
                    self.timers.push(Reverse((lane.pace.next_send, number)));
                    continue;
                } else if self.unrecorded.ledger.room(&delivery.merchant_id) == 0 || !self.capacity.try_take(&claim) {
                    refused.push(number);
                    continue;
                } else if let Some((target, delivery)) = lane.start(index, now) {
                    started += 1;
                    let sender = self.sender.clone();
                    self.tasks
                        .spawn(async move { Report::Sent(claim, now.elapsed(), sender.send(&target, delivery).await) });
                }
            }
            lane.listed.to_send = false;
            list(number, lane, &mut self.to_send, &mut self.to_read);
        }
        self.has_more_to_send = !self.to_send.is_empty();
        refused.into_iter().rev().for_each(|number| self.to_send.push_front(number));
    }

    pub(super) fn on_sent(
        &mut self,
        claim: Claim,
        lag: Duration,
        (sent, unsent): (Sent, Option<Unsent>),
        now: Instant,
    ) {
        self.free(claim, unsent);
        self.lacked_cores |= lag > CROWDED_LAG;
        let crowded = lag > CROWDED_LAG && self.capacity.in_flight() > CROWD + self.waiting;
        let delivery = match &sent {
            Sent::Attempted(outcome) => &outcome.job,
            Sent::Postponed(delivery) => delivery,
        };
        // Somebody waits for the record of a test, and the next of its key for that of an ordered delivery.
        let mut urgent = delivery.test || self.stopping;
        self.with_lane(delivery.webhook_number, |lane| {
            lane.pace.ended(delivery);
            urgent |= lane.has_followers();
            if let Sent::Attempted(outcome) = &sent
                && outcome.verdict.is_of_attempt()
            {
                lane.pace.answered(delivery, &outcome.attempt, crowded, now);
                if let Some(until) = outcome.quiet_until.filter(|_| lane.pace.is_for(&outcome.attempt.url)) {
                    lane.keep_quiet(until);
                    urgent = true;
                }
            }
        });
        match sent {
            Sent::Postponed(delivery) => self.read_again(&delivery),
            Sent::Attempted(outcome) => {
                let unrecorded = &mut self.unrecorded;
                unrecorded.ledger.take(&outcome.job.merchant_id, 1);
                unrecorded.waiting.push(*outcome);
                let is_due = urgent || unrecorded.waiting.len() >= FULL_BATCH;
                unrecorded.due =
                    Some(if is_due { now } else { unrecorded.due.unwrap_or(now + unrecorded.gathers_for) });
            }
        }
    }

    /// A body that the receiver has yet to read keeps its place in the budgets.
    fn free(&mut self, claim: Claim, unsent: Option<Unsent>) {
        let Some(unsent) = unsent else { return self.capacity.give_back(&claim) };
        self.lingering += 1;
        self.tasks.spawn(async move {
            let _ = tokio::time::timeout(LONGEST_STALL, unsent).await;
            Report::Freed(claim)
        });
    }

    pub(super) fn start_record(&mut self, now: Instant) {
        if self.unrecorded.deadline().is_none_or(|due| due > now) {
            return;
        }
        let unrecorded = &mut self.unrecorded;
        let outcomes = std::mem::take(&mut unrecorded.waiting);
        (unrecorded.being_written, unrecorded.due) = (outcomes.len(), None);
        unrecorded.gathers_for = if outcomes.len() >= LARGE_BATCH { 2 * GATHER } else { GATHER };
        let recorder = self.recorder.clone();
        self.spawn_write(async move { recorder.record(outcomes).await.map_or(Report::LeaseLost, Report::Recorded) });
    }

    pub(super) fn on_recorded(&mut self, Recorded { stored, refused, unblocked }: Recorded) {
        self.unrecorded.being_written = 0;
        stored.iter().chain(&refused).for_each(|outcome| self.unrecorded.ledger.give_back(&outcome.job.merchant_id, 1));
        for Outcome { job: delivery, verdict, .. } in stored {
            let retry_at =
                if let Verdict::RetryAt(time) | Verdict::Held(_, time) = verdict { Some(time) } else { None };
            self.with_lane(delivery.webhook_number, |lane| lane.recorded(delivery.id, retry_at));
        }
        refused.into_iter().for_each(|outcome| self.rest(outcome.job));
        unblocked.into_iter().for_each(|number| self.hint(number, Lane::unblocked));
    }

    /// Keeps the delivery held for a while, so that it is not sent over and over.
    fn rest(&mut self, delivery: DueDelivery) {
        self.tasks.spawn(async move {
            tokio::time::sleep(REST).await;
            Report::Rested(Box::new(delivery))
        });
    }

    /// Lets go of a delivery whose row is as it was.
    pub(super) fn read_again(&mut self, delivery: &DueDelivery) {
        self.with_lane(delivery.webhook_number, |lane| {
            // As a retry that has long been due, so that it is looked for even if a read is under way.
            lane.recorded(delivery.id, Some(Time(0)));
            lane.wake();
        });
    }
}
