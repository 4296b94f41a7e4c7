//! What was accepted and what arrived, kept by the test and not read from payhook.

use std::collections::{HashMap, HashSet};
use std::fmt;

/// An event's id, which says where it stands among those with its ordering key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct EventId {
    pub key: usize,
    pub number: usize,
}

impl EventId {
    pub fn parse(text: &str) -> Self {
        let (key, number) = text.split_once('-').unwrap();
        Self { key: key.parse().unwrap(), number: number.parse().unwrap() }
    }
}

impl fmt::Display for EventId {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{}-{}", self.key, self.number)
    }
}

#[derive(Default)]
pub struct Ledger {
    pub accepted: HashSet<EventId>,
    /// Answered with 200.
    pub arrived: HashSet<EventId>,
    pub duplicates: usize,
    /// By the key of an ordered webhook.
    pub ordered_duplicates: HashMap<usize, usize>,
    /// Their success had been recorded well before the fault at hand.
    pub settled: HashSet<EventId>,
    pub settled_duplicates: Vec<EventId>,
    /// Sent on an ordered webhook before the one ahead of it had been answered with 200.
    pub out_of_order: Vec<EventId>,
    /// Sent without its webhook's script, or through another's.
    pub misshapen: Vec<EventId>,
    /// How often each status answered a publish; 0 is a broken connection.
    pub answers: HashMap<u16, usize>,
    refused: HashSet<EventId>,
}

impl Ledger {
    /// Gives the status to answer. One event in 100 is refused once, so that retries are always under way.
    pub fn receive(&mut self, id: EventId, ordered: bool) -> u16 {
        if ordered && id.number > 0 && !self.arrived.contains(&EventId { number: id.number - 1, ..id }) {
            self.out_of_order.push(id);
        }
        if (id.key * 37 + id.number).is_multiple_of(100) && self.refused.insert(id) {
            return 500;
        }
        if !self.arrived.insert(id) {
            self.duplicates += 1;
            *self.ordered_duplicates.entry(id.key).or_default() += usize::from(ordered);
            self.settled_duplicates.extend(self.settled.get(&id));
        }
        200
    }

    pub fn backlog(&self) -> usize {
        self.accepted.len().saturating_sub(self.arrived.len())
    }

    pub fn lost(&self) -> Vec<EventId> {
        self.accepted.difference(&self.arrived).copied().collect()
    }
}
