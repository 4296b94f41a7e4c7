//! The deliveries that a lane holds, from when they are read or offered until their outcome is recorded.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use payhook_shared::store::DueDelivery;
use uuid::Uuid;

use crate::scheduler::pace::goes_elsewhere;

const JOB_BYTES: usize = 600;

pub fn bytes_of(delivery: &DueDelivery) -> usize {
    JOB_BYTES + delivery.data.as_ref().map_or(0, |data| data.len())
}

pub struct Held {
    /// Buffered, in flight or unrecorded. Each with when it was read, unless it was offered.
    ids: HashMap<Uuid, Option<Instant>>,
    /// Those that are yet to be sent.
    buffer: VecDeque<DueDelivery>,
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

    pub fn unsent(&self) -> impl Iterator<Item = &DueDelivery> {
        self.buffer.iter()
    }

    pub fn trusts_offer(&self, began: Instant) -> bool {
        began > self.offers_from
    }

    pub fn add(&mut self, delivery: DueDelivery, read_at: Option<Instant>) {
        self.ids.insert(delivery.id, read_at);
        self.buffered_bytes += bytes_of(&delivery);
        self.elsewhere += usize::from(goes_elsewhere(&delivery));
        self.buffer.push_back(delivery);
    }

    /// The first that may be sent and that `has_room`, with its index. If `ordered`, that is none whose key has one on
    /// its way: a retry can put an earlier delivery before one that has been started.
    pub fn next(&self, ordered: bool, has_room: impl Fn(&DueDelivery) -> bool) -> Option<(usize, &DueDelivery)> {
        let is_free = |delivery: &DueDelivery| {
            !ordered
                || delivery.test
                || self
                    .started
                    .values()
                    .all(|(key, livemode)| *key != delivery.ordering_key || *livemode != delivery.livemode)
        };
        self.buffer.iter().enumerate().find(|(_, delivery)| has_room(delivery) && is_free(delivery))
    }

    /// It stays held.
    pub fn take(&mut self, index: usize) -> Option<DueDelivery> {
        let delivery = self.buffer.remove(index)?;
        self.buffered_bytes -= bytes_of(&delivery);
        self.elsewhere -= usize::from(goes_elsewhere(&delivery));
        if !delivery.test {
            self.started.insert(delivery.id, (delivery.ordering_key.clone(), delivery.livemode));
        }
        Some(delivery)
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
        for delivery in self.buffer.drain(..) {
            self.ids.remove(&delivery.id);
        }
        (self.buffered_bytes, self.elsewhere) = (0, 0);
        had_any
    }
}
