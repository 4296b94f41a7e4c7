//! Polling for changes and due lanes, claiming them, and handing back those that are more than a fair share.

use std::time::{Duration, Instant};

use payhook_shared::store::{LeaseLost, Poll, StoreError, Turn, TurnRequest};

use super::lane::Lane;
use super::{Report, Scheduler};

/// Bounds the memory that lanes take.
const MOST_LANES: usize = 10_000;
const LANES_KEPT: usize = MOST_LANES - MOST_LANES / 10;

/// Hints about other dispatchers' lanes would otherwise keep this one asking for nothing.
const AFTER_EMPTY_TURN: Duration = Duration::from_millis(15);
const AFTER_ERROR: Duration = Duration::from_millis(250);
const SHED_INTERVAL: Duration = Duration::from_secs(1);
const PROVIDER_CHECK_INTERVAL: Duration = Duration::from_secs(2);

impl Scheduler {
    pub(super) fn review_ownership(&mut self, now: Instant) {
        self.ownership.wants_poll = true;
        if now >= self.ownership.next_shed {
            self.shed(now);
        }
        let no_room = self.lanes.len() >= LANES_KEPT;
        let done = self.lanes.extract_if(|_, lane| lane.can_be_released(no_room, now));
        self.ownership.to_release.extend(done.map(|(number, _)| number));
        self.ownership.wants_turn |= !self.ownership.to_release.is_empty();
        if now >= self.ownership.next_provider_check && !self.ownership.poll_failed {
            self.ownership.next_provider_check = now + PROVIDER_CHECK_INTERVAL;
            self.warn_of_missing_providers();
        }
    }

    /// Lets go of lanes beyond a fair share, and of some when there is no room for others that are due.
    fn shed(&mut self, now: Instant) {
        self.ownership.next_shed = now + SHED_INTERVAL;
        let keep = self.ownership.peers.share(self.lanes.len()).min(LANES_KEPT);
        let mut staying: Vec<&mut Lane> = self.lanes.values_mut().filter(|lane| !lane.is_leaving()).collect();
        if staying.len() > keep {
            staying.sort_by_key(|lane| std::cmp::Reverse(lane.is_busy()));
            staying.drain(keep..).for_each(Lane::leave);
        }
    }

    fn warn_of_missing_providers(&mut self) {
        let Ok(mut known) = self.ownership.missing_providers.clone().try_lock_owned() else { return };
        let store = self.store.clone();
        self.tasks.spawn(async move {
            if let Ok(missing) = store.missing_providers().await {
                for provider in missing.iter().filter(|provider| !known.contains(provider)) {
                    tracing::warn!(
                        provider,
                        "holding deliveries: this dispatcher lacks their provider; add its file to --providers-dir"
                    );
                }
                *known = missing;
            }
            Report::Nothing
        });
    }

    pub(super) fn start_poll_and_turn(&mut self, now: Instant) {
        let (ownership, session) = (&mut self.ownership, self.lease.session);
        if ownership.wants_poll && !ownership.polling {
            (ownership.wants_poll, ownership.polling) = (false, true);
            let (store, version) = (self.store.clone(), ownership.config_version);
            self.tasks.spawn(async move { Report::Polled(now, store.poll(session, version).await) });
        }
        if ownership.deadline().is_none_or(|at| at > now) {
            return;
        }
        let (hinted, store) = (std::mem::take(&mut ownership.hinted), self.store.clone());
        let wanted = self.lanes.len() + hinted.len();
        let is_fair = wanted <= ownership.peers.share(wanted).min(LANES_KEPT) && !self.stopping;
        // A turn that is due anyway finds these too.
        let is_turn_due = ownership.wants_turn && now >= ownership.next_turn;
        if is_fair && !is_turn_due {
            ownership.turning = true;
            self.spawn_write(async move { Report::Claimed(store.claim_lanes(session, &hinted).await) });
        } else if now < ownership.next_turn {
            ownership.wants_turn = true;
        } else {
            (ownership.wants_turn, ownership.turning) = (false, true);
            let request = TurnRequest {
                owned: self.lanes.keys().copied().collect(),
                release: std::mem::take(&mut ownership.to_release),
                room: if self.stopping { 0 } else { MOST_LANES.saturating_sub(self.lanes.len()) },
                unsure: std::mem::take(&mut ownership.unsure),
            };
            self.spawn_write(async move {
                match store.take_turn(session, request).await {
                    Ok(fenced) => fenced.map_or(Report::LeaseLost, |turn| Report::Turned(Ok(turn))),
                    Err(error) => Report::Turned(Err(error)),
                }
            });
        }
    }

    pub(super) fn on_polled(&mut self, asked: Instant, result: Result<Poll, StoreError>) -> Result<(), LeaseLost> {
        let ownership = &mut self.ownership;
        ownership.polling = false;
        match (&result, std::mem::replace(&mut ownership.poll_failed, result.is_err())) {
            (Err(error), false) => tracing::warn!(%error, "cannot reach the database; sending stops until it is back"),
            (Ok(_), true) => {
                tracing::info!("the database is back");
                // It may be a standby or a backup, which is behind what the lanes know.
                (ownership.unsure, ownership.wants_turn) = (true, true);
            }
            _ => {}
        }
        let Ok(poll) = result else { return Ok(()) };
        if ownership.config_version > Some(poll.config_version) {
            return Err(LeaseLost);
        }
        if std::mem::replace(&mut ownership.paused, poll.paused) != poll.paused {
            tracing::warn!("the operator has {} all sending", if poll.paused { "paused" } else { "resumed" });
        }
        (ownership.polled, ownership.config_version, ownership.peers) =
            (Some(asked), Some(poll.config_version), poll.peers);
        ownership.wants_turn |=
            poll.wants_turn || poll.next_due.is_some_and(|due_at| due_at <= self.store.clock().now());
        for (number, version) in poll.changed {
            self.with_lane(number, |lane| lane.saw_version(version));
        }
        let is_claiming = self.ownership.deadline().is_some() || self.ownership.turning;
        let is_reading = self.reads > 0 || !self.to_read.is_empty();
        self.store.metrics().count_poll(!is_claiming && !is_reading && self.unrecorded.count() == 0);
        Ok(())
    }

    pub(super) fn on_claimed(&mut self, result: Result<Vec<i64>, StoreError>, now: Instant) {
        let claimed = match result {
            Ok(claimed) => claimed,
            Err(error) => return self.on_turned(Err(error), now),
        };
        self.ownership.turning = false;
        self.ownership.next_claim = if claimed.is_empty() { now + AFTER_EMPTY_TURN } else { now };
        self.add_lanes(claimed, now);
    }

    fn add_lanes(&mut self, claimed: Vec<i64>, now: Instant) {
        for number in claimed {
            self.ownership.hinted.remove(&number);
            self.lanes.entry(number).or_insert_with(|| Lane::claimed(now));
            self.with_lane(number, Lane::wake);
        }
    }

    pub(super) fn on_turned(&mut self, result: Result<Turn, StoreError>, now: Instant) {
        let ownership = &mut self.ownership;
        ownership.unsure |= result.is_err();
        ownership.turning = false;
        let turn = match result {
            Ok(turn) => turn,
            Err(error) => {
                tracing::warn!(%error, "could not claim or hand back lanes");
                (ownership.wants_turn, ownership.next_turn, ownership.next_claim) =
                    (true, now + AFTER_ERROR, now + AFTER_ERROR);
                return;
            }
        };
        ownership.wants_turn |= turn.more;
        ownership.next_turn = if turn.claimed.is_empty() && !turn.more { now + AFTER_EMPTY_TURN } else { now };
        self.add_lanes(turn.claimed, now);
        for (number, due_at) in turn.work_from {
            self.with_lane(number, |lane| lane.had_work_from(due_at));
        }
        let time = self.store.clock().now();
        for (number, due_at) in turn.woken {
            self.with_lane(number, |lane| {
                lane.wake_at(due_at);
                lane.check_time(time, now);
            });
        }
    }
}
