//! The deliveries that a lane holds, from when they are read or offered until their outcome is recorded.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use payhook_shared::store::Job;
use uuid::Uuid;

use crate::scheduler::pace::goes_elsewhere;

const JOB_BYTES: usize = 600;

pub fn bytes_of(job: &Job) -> usize {
    JOB_BYTES + job.data.as_ref().map_or(0, |data| data.len())
}

pub struct Held {
    /// Buffered, in flight or unrecorded. Each with when it was read, unless it was offered.
    ids: HashMap<Uuid, Option<Instant>>,
    /// Those that are yet to be sent.
    buffer: VecDeque<Job>,
    buffered_bytes: usize,
    /// How many of them go to another place than live events do.
    elsewhere: usize,
    /// The ordering key and `livemode` of those in flight or unrecorded.
    started: HashMap<Uuid, (Option<Arc<str>>, bool)>,
    /// An offer begun before this may hold a delivery that has since been read, sent and recorded.
    offers_from: Instant,
}

impl Held {
    /// Another owner may have sent anything that was published before `now`.
    pub fn new(now: Instant) -> Held {
        Held {
            ids: HashMap::new(),
            buffer: VecDeque::new(),
            buffered_bytes: 0,
            elsewhere: 0,
            started: HashMap::new(),
            offers_from: now,
        }
    }

    pub fn ids(&self) -> impl Iterator<Item = Uuid> {
        self.ids.keys().copied()
    }

    pub fn contains(&self, id: Uuid) -> bool {
        self.ids.contains_key(&id)
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn buffered(&self) -> usize {
        self.buffer.len()
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffered_bytes
    }

    pub fn has_other_work(&self) -> bool {
        self.elsewhere > 0
    }

    pub fn unsent(&self) -> impl Iterator<Item = &Job> {
        self.buffer.iter()
    }

    pub fn trusts_offer(&self, began: Instant) -> bool {
        began > self.offers_from
    }

    pub fn add(&mut self, job: Job, read_at: Option<Instant>) {
        self.ids.insert(job.id, read_at);
        self.buffered_bytes += bytes_of(&job);
        self.elsewhere += usize::from(goes_elsewhere(&job));
        self.buffer.push_back(job);
    }

    /// The first that may be sent and that `has_room`, with its index. If `ordered`, that is none whose key has one on
    /// its way: a retry can put an earlier delivery before one that has been started.
    pub fn next(&self, ordered: bool, has_room: impl Fn(&Job) -> bool) -> Option<(usize, &Job)> {
        let is_free = |job: &Job| {
            !ordered
                || job.test
                || self.started.values().all(|(key, livemode)| *key != job.ordering_key || *livemode != job.livemode)
        };
        self.buffer.iter().enumerate().find(|(_, job)| has_room(job) && is_free(job))
    }

    /// It stays held.
    pub fn take(&mut self, index: usize) -> Option<Job> {
        let job = self.buffer.remove(index)?;
        self.buffered_bytes -= bytes_of(&job);
        self.elsewhere -= usize::from(goes_elsewhere(&job));
        if !job.test {
            self.started.insert(job.id, (job.ordering_key.clone(), job.livemode));
        }
        Some(job)
    }

    pub fn let_go(&mut self, id: Uuid) {
        self.started.remove(&id);
        if let Some(Some(read_at)) = self.ids.remove(&id) {
            self.offers_from = self.offers_from.max(read_at);
        }
    }

    /// Lets go of all that are yet to be sent. True if there were any.
    pub fn drop_buffer(&mut self) -> bool {
        let had_any = !self.buffer.is_empty();
        for job in self.buffer.drain(..) {
            self.ids.remove(&job.id);
        }
        (self.buffered_bytes, self.elsewhere) = (0, 0);
        had_any
    }
}
