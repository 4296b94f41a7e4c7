//! What a dispatcher knows from its last poll, and when it next claims or hands back lanes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use payhook_shared::store::Peers;

/// A change to a webhook must hold within this, so sending stops when the last poll is older.
const CHANGES_HOLD: Duration = Duration::from_secs(1);

pub struct Ownership {
    pub wants_poll: bool,
    pub wants_turn: bool,
    pub polling: bool,
    /// A turn or a claim is under way.
    pub turning: bool,
    /// Lanes that it does not own and has heard of work for.
    pub hinted: BTreeSet<i64>,
    pub next_claim: Instant,
    /// When the last poll that worked was asked for.
    pub polled: Option<Instant>,
    pub poll_failed: bool,
    pub paused: bool,
    pub config_version: Option<i64>,
    /// The last turn may or may not have been committed.
    pub unsure: bool,
    pub to_release: Vec<i64>,
    pub peers: Peers,
    pub next_turn: Instant,
    pub next_shed: Instant,
    pub next_provider_check: Instant,
    pub missing_providers: std::sync::Arc<tokio::sync::Mutex<Vec<String>>>,
}

impl Ownership {
    pub fn new(now: Instant) -> Ownership {
        Ownership {
            wants_poll: true,
            wants_turn: true,
            polling: false,
            turning: false,
            hinted: BTreeSet::new(),
            next_claim: now,
            polled: None,
            poll_failed: false,
            paused: false,
            config_version: None,
            unsure: false,
            to_release: Vec::new(),
            peers: Peers::default(),
            next_turn: now,
            next_shed: now,
            next_provider_check: now,
            missing_providers: Default::default(),
        }
    }

    /// Not while the operator holds all sending, nor while a change may have gone unnoticed.
    pub fn may_send(&self, now: Instant) -> bool {
        !self.paused && self.polled.is_some_and(|polled| now < polled + CHANGES_HOLD)
    }

    /// When the next turn or claim can start, if one is wanted. The first poll comes before, so that no change is missed.
    pub fn deadline(&self) -> Option<Instant> {
        let wanted = [self.wants_turn.then_some(self.next_turn), self.hinted.first().map(|_| self.next_claim)];
        wanted.into_iter().flatten().min().filter(|_| !self.turning && self.config_version.is_some())
    }
}
