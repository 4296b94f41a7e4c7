//! The one rule by which every budget is shared out among merchants.
//!
//! An owner may hold a fixed multiple of what is left free. Alone, it gets nearly all; several that want more
//! converge on equal parts as they give back; and a newcomer always finds room.

use std::collections::HashMap;
use std::sync::Arc;

#[derive(Debug)]
pub struct Ledger {
    limit: usize,
    multiple: usize,
    used: usize,
    owners: HashMap<Arc<str>, usize>,
}

impl Ledger {
    /// One owner gets seven eighths.
    pub fn new(limit: usize) -> Ledger {
        Ledger::with_multiple(limit, 7)
    }

    pub fn with_multiple(limit: usize, multiple: usize) -> Ledger {
        Ledger { limit, multiple, used: 0, owners: HashMap::new() }
    }

    pub fn used(&self) -> usize {
        self.used
    }

    /// How much more the owner may take.
    pub fn room(&self, owner: &str) -> usize {
        self.room_below(owner, self.limit)
    }

    /// As `room`, if the budget ended at `limit`.
    pub fn room_below(&self, owner: &str, limit: usize) -> usize {
        let free = limit.saturating_sub(self.used);
        let part = |own: &usize| free.saturating_mul(self.multiple).saturating_sub(*own) / (self.multiple + 1);
        self.owners.get(owner).map_or(free, part)
    }

    /// Takes it whether or not there is room.
    pub fn take(&mut self, owner: &Arc<str>, amount: usize) {
        self.used += amount;
        match self.owners.get_mut(owner) {
            Some(own) => *own += amount,
            None if amount > 0 => drop(self.owners.insert(owner.clone(), amount)),
            None => {}
        }
    }

    pub fn give_back(&mut self, owner: &str, amount: usize) {
        let Some(own) = self.owners.get_mut(owner) else { return };
        let amount = amount.min(*own);
        (*own, self.used) = (*own - amount, self.used - amount);
        if *own == 0 {
            self.owners.remove(owner);
        }
    }

    pub fn clear(&mut self) {
        self.used = 0;
        self.owners.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(ledger: &mut Ledger, owner: &str) -> usize {
        std::iter::from_fn(|| (ledger.room(owner) > 0).then(|| ledger.take(&owner.into(), 1))).count()
    }

    #[test]
    fn one_owner_gets_nearly_all_and_two_end_up_even() {
        let mut ledger = Ledger::new(1600);
        assert_eq!([fill(&mut ledger, "first"), fill(&mut ledger, "second")], [1400, 175]);
        for _ in 0..1400 {
            ledger.give_back("first", 1);
            fill(&mut ledger, "first");
            fill(&mut ledger, "second");
        }
        assert!(ledger.owners["first"].abs_diff(ledger.owners["second"]) < 10, "{ledger:?}");
        assert!(ledger.room("third") > 100);
    }
}
