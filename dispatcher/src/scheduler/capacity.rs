//! The requests and bytes that a dispatcher may have in flight, shared out by merchant, and so that slow receivers
//! cannot take them all.

use std::sync::Arc;

use payhook_shared::share::Ledger;

use super::pace::Speed;

/// The data of large events in flight. Each is in memory about twice over while its body is built.
const LARGE_BYTES: usize = 96 << 20;
const LARGE_EVENT: usize = 16 << 10;

/// What one request holds while it is in flight.
#[derive(Debug, Clone)]
pub struct Claim {
    pub merchant_id: Arc<str>,
    /// Of the place that it goes to.
    pub speed: Speed,
    /// Its lane has another in flight.
    pub extra: bool,
    pub event_bytes: usize,
}

#[derive(Debug)]
struct Budget {
    limit: usize,
    ledger: Ledger,
    used_by_stalled: usize,
    /// By the stalled too.
    used_by_slow: usize,
}

impl Budget {
    /// Stalled places share a half, and with slow ones three quarters. The last sixteenth is kept for lanes with
    /// nothing in flight.
    fn admits(&self, claim: &Claim) -> bool {
        let limit = self.limit - if claim.extra { self.limit / 16 } else { 0 };
        let has_slow_room = || self.used_by_slow < self.limit - self.limit / 4;
        self.ledger.room_below(&claim.merchant_id, limit) > 0
            && match claim.speed {
                Speed::Stalled => self.used_by_stalled < self.limit.div_ceil(2) && has_slow_room(),
                Speed::Slow => !claim.extra || has_slow_room(),
                Speed::Unknown | Speed::Quick => true,
            }
    }

    fn count_slow(&mut self, speed: Speed, change: impl Fn(usize) -> usize) {
        if speed == Speed::Stalled {
            self.used_by_stalled = change(self.used_by_stalled);
        }
        if matches!(speed, Speed::Stalled | Speed::Slow) {
            self.used_by_slow = change(self.used_by_slow);
        }
    }
}

#[derive(Debug)]
pub struct Capacity {
    requests: Budget,
    large_bytes: Budget,
}

impl Capacity {
    pub fn new(max_in_flight: usize) -> Capacity {
        let budget = |limit| Budget { limit, ledger: Ledger::new(limit), used_by_stalled: 0, used_by_slow: 0 };
        Capacity { requests: budget(max_in_flight), large_bytes: budget(LARGE_BYTES) }
    }

    pub fn in_flight(&self) -> usize {
        self.requests.ledger.used()
    }

    /// Each budget that the claim draws on, with how much.
    fn parts(&mut self, claim: &Claim) -> impl Iterator<Item = (&mut Budget, usize)> + use<'_> {
        let bytes = (claim.event_bytes > LARGE_EVENT).then_some((&mut self.large_bytes, claim.event_bytes));
        [(&mut self.requests, 1)].into_iter().chain(bytes)
    }

    pub fn try_take(&mut self, claim: &Claim) -> bool {
        let admitted = self.parts(claim).all(|(budget, _)| budget.admits(claim));
        for (budget, amount) in self.parts(claim).filter(|_| admitted) {
            budget.ledger.take(&claim.merchant_id, amount);
            budget.count_slow(claim.speed, |used| used + amount);
        }
        admitted
    }

    pub fn give_back(&mut self, claim: &Claim) {
        for (budget, amount) in self.parts(claim) {
            budget.ledger.give_back(&claim.merchant_id, amount);
            budget.count_slow(claim.speed, |used| used - amount);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(capacity: &mut Capacity, merchant_id: &str, speed: Speed, extra: bool, event_bytes: usize) -> usize {
        let claim = Claim { merchant_id: merchant_id.into(), speed, extra, event_bytes };
        (0..5000).filter(|_| capacity.try_take(&claim)).count()
    }

    #[test]
    fn neither_slow_nor_busy_lanes_can_fill_it() {
        let mut capacity = Capacity::new(2048);
        let takers = [
            ("a", Speed::Stalled, false),
            ("b", Speed::Slow, true),
            ("c", Speed::Quick, true),
            ("d", Speed::Quick, false),
        ];
        assert_eq!(
            takers.map(|(merchant, speed, extra)| fill(&mut capacity, merchant, speed, extra, 100)),
            [1024, 512, 336, 154]
        );
    }

    #[test]
    fn large_events_leave_room_for_small_ones_and_for_other_merchants() {
        let mut capacity = Capacity::new(1000);
        assert_eq!(["a", "b"].map(|merchant| fill(&mut capacity, merchant, Speed::Quick, false, 1 << 20)), [84, 11]);
        assert!(fill(&mut capacity, "a", Speed::Quick, false, 1000) > 0);
    }
}
