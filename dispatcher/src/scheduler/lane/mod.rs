//! What a dispatcher knows of one webhook that it owns.
//!
//! The queue in the database is authoritative. A lane is a cache of its front, and marks no row: it holds a delivery
//! instead, from when that is read or offered until its outcome is recorded.
//!
//! ```text
//! A delivery:
//!
//!               read or offer           start              ended               recorded
//!   in the queue ----------> buffered --------> in flight --------> unrecorded --------> finished, or in the
//!        ^                      |                                                        queue for a retry
//!        +----------------------+ new version, or leave
//!                            |<------------------- held ---------------------->|
//!
//! The lane:
//!
//!              begin_read            finish_read
//!   claimed -> dirty ----> reading ------------> clean --- its room is needed -------------> released
//!                ^            |                    |                                            ^
//!                +------------+--------------------+      any state --> leaving --- nothing held,
//!     more is due, a stale read, a wake-up, a refused offer        leave              no read under way
//! ```
//!
//! Reads and offers tell of the past, so four rules keep them from bringing a delivery back or hiding one:
//!
//! 1. What is held is not taken again, and what is recorded during a read stays held until that read ends.
//! 2. An offer is refused if it began before the claim, or before the read of a delivery that has been let go.
//! 3. A read or offer of an older version of the webhook is refused, and a newer version empties the buffer.
//! 4. Whatever is refused or dropped makes the lane dirty, at once or when its quiet ends, so that a read finds it.
//!    It also lowers the floor that reads start at; see `floor.rs`.

mod floor;
mod held;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::time::{Duration, Instant};

use payhook_shared::provider::Providers;
use payhook_shared::store::{DueDelivery, LaneWork};
use payhook_shared::time::Time;
use payhook_shared::webhook::WebhookStatus;
use uuid::Uuid;

use self::floor::Floor;
use self::held::Held;
pub use self::held::bytes_of;
use super::pace::Pace;
use crate::target::Target;

/// The sizes of read. Lanes with the same one share a query.
pub const READ_SIZES: [usize; 4] = [8, 32, 128, 512];

/// Bounds read-ahead by what the receiver has shown it can take.
const JOBS_A_SLOT: usize = 16;
const FEWEST_JOBS: usize = 64;
const MOST_JOBS: usize = 2048;

/// A lane that has had work is read again after this, to find a publish whose commit was never confirmed to this
/// process. An idle one is, ten times as seldom, for rows that were put there by hand.
const REREAD: Duration = Duration::from_secs(30);

pub struct Lane {
    webhook: Known,
    held: Held,
    reads: Reads,
    /// It is handed back once what is in flight is recorded.
    leaving: bool,
    pub pace: Pace,
    pub listed: Listed,
}

/// What is known of the webhook.
struct Known {
    /// `None` until it is read, and again from when it is known to have changed.
    target: Option<Arc<Target>>,
    /// Reads of older versions are out of date.
    least_version: i64,
    deleted: bool,
    /// The receiver has asked for nothing to be sent before this. Only tests are taken meanwhile.
    quiet_until: Option<Time>,
}

/// When to read the queue, and how much of it.
struct Reads {
    /// The queue may hold due work that is not held.
    dirty: bool,
    /// When it will be so again.
    next_due: Option<Time>,
    floor: Floor,
    under_way: bool,
    /// The read under way may still return these. Each with when its retry is due.
    recorded_meanwhile: Vec<(Uuid, Option<Time>)>,
    last_began: Instant,
    last_found: usize,
    /// Work has been committed since then.
    had_work: bool,
    /// Deliveries have been seen to wait for an earlier one of their key, so each record may free one.
    has_followers: bool,
}

/// Which of the scheduler's lists the lane is on.
#[derive(Default)]
pub struct Listed {
    pub to_send: bool,
    pub to_read: bool,
}

impl Lane {
    pub fn claimed(now: Instant) -> Lane {
        Lane {
            webhook: Known { target: None, least_version: 0, deleted: false, quiet_until: None },
            held: Held::new(now),
            reads: Reads {
                dirty: true,
                next_due: None,
                floor: Floor::new(now),
                under_way: false,
                recorded_meanwhile: Vec::new(),
                last_began: now,
                last_found: 0,
                had_work: false,
                has_followers: false,
            },
            leaving: false,
            pace: Pace::new(now),
            listed: Listed::default(),
        }
    }

    pub fn version(&self) -> Option<i64> {
        self.webhook.target.as_ref().map(|target| target.webhook.version)
    }

    /// Sends nothing more under an older version.
    pub fn saw_version(&mut self, version: i64) {
        self.webhook.least_version = self.webhook.least_version.max(version);
        if self.version().is_some_and(|known| known < version) {
            self.reads.floor.reset();
            (self.webhook.target, self.reads.dirty) = (None, true);
            self.drop_buffer();
        }
    }

    /// Takes a delivery straight from the publisher if that is safe and fair; otherwise it will be read.
    pub fn offer(&mut self, delivery: DueDelivery, version: i64, began: Instant, has_room: bool) {
        self.saw_version(version);
        let current = self.webhook.target.as_ref().filter(|target| target.webhook.version == version);
        if self.held.contains(delivery.id)
            || self.webhook.quiet_until.is_some()
            || current.is_some_and(|it| it.settings().status != WebhookStatus::Active || it.settings().is_pulled())
        {
            return;
        }
        if current.is_some()
            && has_room
            && !self.reads.dirty
            && !self.leaving
            && self.held.trusts_offer(began)
            && self.held.buffered() < self.most_jobs()
        {
            self.hold(delivery, None);
        } else {
            self.reads.dirty = true;
        }
    }

    /// From here on a delivery has a `callback_url` only if its request goes there.
    fn hold(&mut self, mut delivery: DueDelivery, read_at: Option<Instant>) {
        let allowed = self.webhook.target.as_ref().is_some_and(|target| target.follows_callback_url(&delivery));
        delivery.callback_url.take_if(|url| !allowed || self.pace.is_for(url));
        self.held.add(delivery, read_at);
    }

    /// The queue may have due work that is not held.
    pub fn wake(&mut self) {
        self.reads.dirty = true;
    }

    /// The queue may have due work that is not held, from however long ago.
    pub fn wake_fully(&mut self) {
        self.reads.floor.reset();
        self.wake();
    }

    /// Work for this time was committed, which a read has missed if it started above that.
    pub fn had_work_from(&mut self, due_at: Time) {
        self.reads.dirty |= self.reads.floor.lower(due_at);
        self.reads.had_work = true;
    }

    pub fn wake_at(&mut self, due_at: Time) {
        self.reads.floor.lower(due_at);
        self.reads.next_due = Some(self.reads.next_due.map_or(due_at, |next| next.min(due_at)));
    }

    pub fn keep_quiet(&mut self, until: Time) {
        self.webhook.quiet_until = self.webhook.quiet_until.max(Some(until));
        self.drop_buffer();
    }

    pub fn check_time(&mut self, time: Time, now: Instant) {
        if self.webhook.quiet_until.take_if(|until| *until <= time).is_some() {
            self.wake_fully();
        }
        let reread = if self.reads.had_work || self.webhook.target.is_none() { REREAD } else { 10 * REREAD };
        if self.reads.next_due.take_if(|due_at| *due_at <= time).is_some() || now > self.reads.last_began + reread {
            self.reads.dirty = true;
        }
    }

    pub fn wants_read(&self) -> bool {
        self.reads.dirty && !self.reads.under_way && !self.leaving && (self.is_running_low() || self.is_clogged())
    }

    pub fn is_running_low(&self) -> bool {
        self.held.buffered() <= self.read_size() / 2
    }

    /// What it has waits for places that do not answer, and the queue may hold work for one that does.
    fn is_clogged(&self) -> bool {
        self.pace.has_other_places()
            && self.held.buffered() < MOST_JOBS
            && self.held.unsent().filter(|delivery| !self.pace.is_stuck(delivery)).nth(self.read_size() / 2).is_none()
    }

    /// Twice what the last read found, within what the receiver can take.
    pub fn read_size(&self) -> usize {
        let wanted = (2 * self.reads.last_found).min(self.most_jobs() / 2);
        READ_SIZES.into_iter().find(|size| *size >= wanted).unwrap_or(READ_SIZES[READ_SIZES.len() - 1])
    }

    /// Gives the time to start at, and the deliveries to leave out.
    pub fn begin_read(&mut self, now: Instant) -> (Time, impl Iterator<Item = Uuid>) {
        let reads = &mut self.reads;
        (reads.dirty, reads.next_due, reads.under_way, reads.last_began) = (false, None, true, now);
        reads.had_work = false;
        (reads.floor.begin_read(now), self.held.ids())
    }

    /// `work` is `None` if the read failed or the webhook could not be read.
    pub fn finish_read(&mut self, work: Option<LaneWork>, providers: &Providers, now: Instant) {
        self.reads.under_way = false;
        match work {
            Some(work) if work.version >= self.webhook.least_version && !self.leaving => {
                self.accept(work, providers, now)
            }
            Some(_) => self.reads.dirty = true,
            None => {}
        }
        for (id, retry_at) in std::mem::take(&mut self.reads.recorded_meanwhile) {
            self.recorded(id, retry_at);
        }
    }

    fn accept(&mut self, work: LaneWork, providers: &Providers, now: Instant) {
        if let Some(webhook) = work.webhook {
            if !self.reads.floor.is_at_beginning() || self.webhook.quiet_until.is_some() {
                self.wake_fully();
            }
            self.drop_buffer();
            (self.webhook.quiet_until, self.webhook.deleted) = (None, webhook.deleted);
            self.pace.follow(&webhook);
            let provider = providers.get(&webhook.settings.provider).filter(|_| !webhook.needs_newer_release).cloned();
            // Another dispatcher may be able to.
            self.leaving = provider.is_none() && !webhook.deleted;
            self.webhook.target = provider.map(|provider| Arc::new(Target::new(webhook, provider)));
        }
        self.webhook.quiet_until = self.webhook.quiet_until.max(work.quiet_until);
        let is_quiet = self.webhook.quiet_until.is_some();
        // Until the request for quiet is recorded, a read finds all that is due.
        self.reads.dirty |= work.more && (!is_quiet || work.quiet_until.is_some());
        self.reads.last_found = work.jobs.len();
        self.reads.has_followers = work.blocked || (self.reads.has_followers && !work.jobs.is_empty());
        if let Some(time) = work.seen_until.filter(|_| !is_quiet && self.webhook.target.is_some()) {
            self.reads.floor.raise(time);
        }
        work.next_due.into_iter().for_each(|due_at| self.wake_at(due_at));
        for delivery in work.jobs.into_iter().filter(|delivery| delivery.test || !is_quiet) {
            if self.webhook.target.is_some() && !self.held.contains(delivery.id) {
                self.hold(delivery, Some(now));
            }
        }
    }

    /// The next that can be sent, with its index for `start`.
    pub fn next_delivery(&self) -> Option<(usize, &DueDelivery)> {
        if self.webhook.target.is_none() || self.pace.is_full(self.held.has_other_work()) {
            return None;
        }
        self.held.next(self.is_ordered(), self.pace.admits())
    }

    /// Its delivery stays held until it is `recorded`.
    pub fn start(&mut self, index: usize, now: Instant) -> Option<(Arc<Target>, DueDelivery)> {
        let (target, delivery) = (self.webhook.target.clone()?, self.held.take(index)?);
        self.pace.sent(&delivery, now);
        Some((target, delivery))
    }

    /// Lets go of a delivery whose row is up to date. `retry_at` is when it is due, if it still waits.
    pub fn recorded(&mut self, id: Uuid, retry_at: Option<Time>) {
        if self.reads.under_way {
            return self.reads.recorded_meanwhile.push((id, retry_at));
        }
        self.held.let_go(id);
        self.reads.dirty |= self.reads.has_followers;
        retry_at.into_iter().for_each(|due_at| self.wake_at(due_at));
    }

    pub fn leave(&mut self) {
        self.leaving = true;
        self.drop_buffer();
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving
    }

    pub fn has_followers(&self) -> bool {
        self.reads.has_followers
    }

    /// A record has let a parked delivery go.
    pub fn unblocked(&mut self) {
        (self.reads.has_followers, self.reads.dirty) = (true, true);
    }

    fn is_ordered(&self) -> bool {
        self.webhook.target.as_ref().is_some_and(|target| target.settings().ordered)
    }

    pub fn merchant_id(&self) -> Option<&Arc<str>> {
        self.webhook.target.as_ref().map(|target| &target.merchant_id)
    }

    pub fn buffered_bytes(&self) -> usize {
        self.held.buffered_bytes()
    }

    pub fn is_busy(&self) -> bool {
        !self.held.is_empty()
    }

    /// The next owner starts afresh, so the rate limit's gap must have passed too. An idle one stays unless there is `no_room`.
    pub fn can_be_released(&self, no_room: bool, now: Instant) -> bool {
        (self.leaving || (!self.reads.dirty && (no_room || self.webhook.deleted)))
            && !self.is_busy()
            && !self.reads.under_way
            && now >= self.pace.next_send
    }

    fn most_jobs(&self) -> usize {
        match self.pace.windows() {
            [0, slow] => slow.max(JOBS_A_SLOT),
            [quick, _] => (quick * JOBS_A_SLOT).clamp(FEWEST_JOBS, MOST_JOBS),
        }
    }

    fn drop_buffer(&mut self) {
        if self.held.drop_buffer() {
            self.wake_fully();
        }
    }
}
