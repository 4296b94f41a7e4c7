//! The requests and bytes that a dispatcher may have in flight, shared so that dead receivers cannot take them all.

/// The data of large events in flight. Each is in memory about twice over while its body is built.
const LARGE_BYTES: usize = 96 << 20;
const LARGE_EVENT: usize = 16 << 10;

/// What one request holds while it is in flight.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    /// Its lane's last attempt timed out.
    pub stalled: bool,
    /// Its lane has another in flight.
    pub extra: bool,
    pub event_bytes: usize,
}

#[derive(Debug)]
struct Budget {
    limit: usize,
    used: usize,
    used_by_stalled: usize,
}

impl Budget {
    /// Stalled lanes share one half, and the last eighth is kept for lanes with nothing in flight.
    fn admits(&self, claim: Claim) -> bool {
        self.used < self.limit - if claim.extra { self.limit / 8 } else { 0 }
            && !(claim.stalled && self.used_by_stalled >= self.limit.div_ceil(2))
    }
}

#[derive(Debug)]
pub struct Capacity {
    requests: Budget,
    large_bytes: Budget,
}

impl Capacity {
    pub fn new(max_in_flight: usize) -> Capacity {
        let budget = |limit| Budget { limit, used: 0, used_by_stalled: 0 };
        Capacity { requests: budget(max_in_flight), large_bytes: budget(LARGE_BYTES) }
    }

    pub fn in_flight(&self) -> usize {
        self.requests.used
    }

    pub fn try_take(&mut self, claim: Claim) -> bool {
        let admitted =
            self.requests.admits(claim) && (claim.event_bytes <= LARGE_EVENT || self.large_bytes.admits(claim));
        if admitted {
            self.adjust(claim, usize::saturating_add);
        }
        admitted
    }

    pub fn give_back(&mut self, claim: Claim) {
        self.adjust(claim, usize::saturating_sub);
    }

    fn adjust(&mut self, claim: Claim, apply: fn(usize, usize) -> usize) {
        let bytes = if claim.event_bytes > LARGE_EVENT { claim.event_bytes } else { 0 };
        for (budget, amount) in [(&mut self.requests, 1), (&mut self.large_bytes, bytes)] {
            budget.used = apply(budget.used, amount);
            budget.used_by_stalled = apply(budget.used_by_stalled, if claim.stalled { amount } else { 0 });
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_stalled_nor_busy_lanes_can_fill_it() {
        let mut capacity = Capacity::new(64);
        let mut fill =
            |stalled, extra| (0..100).filter(|_| capacity.try_take(Claim { stalled, extra, event_bytes: 100 })).count();
        assert_eq!([fill(true, false), fill(false, true), fill(false, false)], [32, 24, 8]);
    }

    #[test]
    fn large_events_leave_room_for_small_ones() {
        let mut capacity = Capacity::new(1000);
        let claim = |event_bytes| Claim { stalled: false, extra: false, event_bytes };
        assert_eq!((0..200).filter(|_| capacity.try_take(claim(1 << 20))).count(), 96);
        assert!(capacity.try_take(claim(1000)));
    }
}
