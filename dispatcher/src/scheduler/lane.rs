//! What a dispatcher knows of one webhook that it owns.
//!
//! A delivery's row is not marked while it is sent. It is `held` here instead, from when it is read or offered until
//! its outcome is recorded, and the rules below keep a late read or offer from bringing it back a second time.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use payhook_shared::provider::Providers;
use payhook_shared::store::{Job, LaneWork};
use payhook_shared::time::Time;
use payhook_shared::webhook::WebhookStatus;
use uuid::Uuid;

use super::pace::Pace;
use crate::target::Target;

/// The sizes of read. Lanes with the same one share a query.
pub const READ_SIZES: [usize; 4] = [8, 32, 128, 512];

/// Bounds read-ahead by what the receiver has shown it can take.
const JOBS_A_SLOT: usize = 16;
const FEWEST_JOBS: usize = 64;
const MOST_JOBS: usize = 2048;
const JOB_BYTES: usize = 600;

/// An idle lane is kept this long, so that a webhook with steady traffic needs no claim.
const LINGER: Duration = Duration::from_secs(10);

/// Finds a publish whose commit was never confirmed to this process.
const REREAD: Duration = Duration::from_secs(30);

pub fn bytes_of(job: &Job) -> usize {
    JOB_BYTES + job.data.as_ref().map_or(0, |data| data.len())
}

pub struct Lane {
    /// `None` until it is read, and again from when it is known to have changed.
    pub target: Option<Arc<Target>>,
    /// Reads of older versions are out of date.
    least_version: i64,
    pub pace: Pace,
    pub in_flight: usize,
    buffer: VecDeque<Job>,
    pub buffered_bytes: usize,
    /// Each with when it was read, unless it was offered.
    held: HashMap<Uuid, Option<Instant>>,
    /// Recorded while a read was under way that may still return them.
    recorded_during_read: Vec<(Uuid, Option<Time>)>,
    /// An offer begun before this may hold a delivery that has since been read, sent and recorded.
    offers_from: Instant,
    /// The queue may hold due work that is not held.
    pub dirty: bool,
    reading: bool,
    last_found: usize,
    last_read: Instant,
    last_work: Instant,
    next_due: Option<Time>,
    /// To be handed back once what is in flight is recorded.
    leaving: bool,
    pub listed_to_send: bool,
    pub listed_to_read: bool,
}

impl Lane {
    pub fn claimed(now: Instant) -> Lane {
        Lane {
            target: None,
            least_version: 0,
            pace: Pace::new(now),
            in_flight: 0,
            buffer: VecDeque::new(),
            buffered_bytes: 0,
            held: HashMap::new(),
            recorded_during_read: Vec::new(),
            offers_from: now,
            dirty: true,
            reading: false,
            last_found: 0,
            last_read: now,
            last_work: now,
            next_due: None,
            leaving: false,
            listed_to_send: false,
            listed_to_read: false,
        }
    }

    pub fn version(&self) -> Option<i64> {
        self.target.as_ref().map(|target| target.webhook.version)
    }

    /// Sends nothing more under an older version.
    pub fn saw_version(&mut self, version: i64) {
        self.least_version = self.least_version.max(version);
        if self.version().is_some_and(|known| known < version) {
            (self.target, self.dirty) = (None, true);
            self.drop_buffer();
        }
    }

    /// Takes a delivery straight from the publisher if that is safe and fair; otherwise it will be read.
    pub fn offer(&mut self, job: Job, version: i64, began: Instant, has_room: bool) {
        self.saw_version(version);
        let current = self.target.as_ref().filter(|target| target.webhook.version == version);
        if self.held.contains_key(&job.id)
            || current.is_some_and(|target| target.settings().status != WebhookStatus::Active)
        {
            return;
        }
        if current.is_some()
            && has_room
            && !self.dirty
            && !self.leaving
            && began > self.offers_from
            && self.buffer.len() < self.most_jobs()
        {
            self.hold(job, None);
        } else {
            self.dirty = true;
        }
    }

    pub fn wake_at(&mut self, due_at: Time) {
        self.next_due = Some(self.next_due.map_or(due_at, |next| next.min(due_at)));
    }

    pub fn check_time(&mut self, time: Time, now: Instant) {
        if self.next_due.take_if(|due_at| *due_at <= time).is_some() || now > self.last_read + REREAD {
            self.dirty = true;
        }
    }

    pub fn wants_read(&self) -> bool {
        self.dirty && !self.reading && !self.leaving && self.buffer.len() <= self.read_size() / 2
    }

    /// Twice what the last read found, within what the receiver can take.
    pub fn read_size(&self) -> usize {
        let wanted = (2 * self.last_found).min(self.most_jobs() / 2);
        READ_SIZES.into_iter().find(|size| *size >= wanted).unwrap_or(READ_SIZES[READ_SIZES.len() - 1])
    }

    /// Gives the deliveries to leave out.
    pub fn begin_read(&mut self, now: Instant) -> impl Iterator<Item = Uuid> {
        (self.dirty, self.reading, self.last_read, self.next_due) = (false, true, now, None);
        self.held.keys().copied()
    }

    /// `work` is `None` if the read failed or the webhook could not be read.
    pub fn finish_read(&mut self, work: Option<LaneWork>, providers: &Providers, now: Instant) {
        self.reading = false;
        match work {
            Some(work) if work.version >= self.least_version && !self.leaving => self.accept(work, providers, now),
            Some(_) => self.dirty = true,
            None => {}
        }
        for (id, retry_at) in std::mem::take(&mut self.recorded_during_read) {
            self.recorded(id, retry_at, now);
        }
    }

    fn accept(&mut self, work: LaneWork, providers: &Providers, now: Instant) {
        if let Some(webhook) = work.webhook {
            self.drop_buffer();
            self.pace.follow(&webhook);
            let provider = providers.get(&webhook.settings.provider).cloned();
            // Another dispatcher may have the provider.
            self.leaving = provider.is_none() && !webhook.deleted;
            self.target = provider.map(|provider| Arc::new(Target::new(webhook, provider)));
        }
        self.dirty |= work.more;
        self.last_found = work.jobs.len();
        work.next_due.into_iter().for_each(|due_at| self.wake_at(due_at));
        for job in work.jobs {
            if self.target.is_some() && !self.held.contains_key(&job.id) {
                self.hold(job, Some(now));
            }
        }
    }

    pub fn next_job(&self) -> Option<&Job> {
        self.buffer.front().filter(|_| self.in_flight < self.pace.window && self.target.is_some())
    }

    pub fn start(&mut self, now: Instant) -> Option<(Arc<Target>, Job)> {
        let (target, job) = (self.target.clone()?, self.buffer.pop_front()?);
        self.buffered_bytes -= bytes_of(&job);
        self.in_flight += 1;
        self.pace.sent(now);
        Some((target, job))
    }

    /// Lets go of a delivery whose row is up to date. `retry_at` is when it is due, if it still waits.
    pub fn recorded(&mut self, id: Uuid, retry_at: Option<Time>, now: Instant) {
        if self.reading {
            return self.recorded_during_read.push((id, retry_at));
        }
        if let Some(Some(read_at)) = self.held.remove(&id) {
            self.offers_from = self.offers_from.max(read_at);
        }
        retry_at.into_iter().for_each(|due_at| self.wake_at(due_at));
        self.last_work = now;
    }

    pub fn leave(&mut self) {
        self.leaving = true;
        self.drop_buffer();
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving
    }

    pub fn is_busy(&self) -> bool {
        !self.held.is_empty()
    }

    /// The next owner starts afresh, so the rate limit's gap must have passed too.
    pub fn can_be_released(&self, now: Instant) -> bool {
        !self.is_busy()
            && !self.reading
            && now >= self.pace.next_send
            && (self.leaving || (!self.dirty && now > self.last_work + LINGER))
    }

    fn most_jobs(&self) -> usize {
        if self.pace.answering { (self.pace.window * JOBS_A_SLOT).clamp(FEWEST_JOBS, MOST_JOBS) } else { JOBS_A_SLOT }
    }

    fn hold(&mut self, job: Job, read_at: Option<Instant>) {
        self.held.insert(job.id, read_at);
        self.buffered_bytes += bytes_of(&job);
        self.buffer.push_back(job);
    }

    fn drop_buffer(&mut self) {
        self.dirty |= !self.buffer.is_empty();
        for job in self.buffer.drain(..) {
            self.held.remove(&job.id);
        }
        self.buffered_bytes = 0;
    }
}
