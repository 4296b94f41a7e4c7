//! Telling dispatchers about new work at once. All of it is a hint: polling alone finds everything.

use std::collections::BTreeSet;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::domain::queue::sending::DueDelivery;

/// Keeps a hint within `NOTIFY`'s 8,000 bytes.
pub(crate) const MOST_WEBHOOKS: usize = 500;

#[derive(Debug)]
pub enum Signal {
    Offer(Offer),
    /// The webhooks with these numbers may have new work.
    Work(Vec<i64>),
    /// Some webhook has a new version.
    Changed,
}

/// Deliveries that this process has just committed, so that its dispatcher need not read them back.
#[derive(Debug)]
pub struct Offer {
    /// From before the commit.
    pub began: Instant,
    /// Each with the version of the webhook that it was made for.
    pub jobs: Vec<(DueDelivery, i64)>,
    /// Webhooks that got work which is not among these.
    pub unoffered: Vec<i64>,
}

/// What another process is told.
#[derive(Serialize, Deserialize)]
pub(crate) struct Hint {
    origin: i64,
    pub changed: bool,
    pub webhooks: BTreeSet<i64>,
}

pub(crate) struct Signals {
    /// Names this process.
    pub origin: i64,
    local: OnceLock<mpsc::UnboundedSender<Signal>>,
    /// This process's dispatcher is the only one, so nobody else needs telling.
    pub alone: AtomicBool,
    /// This process's dispatcher is falling behind for want of cores.
    pub starved: AtomicBool,
    pub port: OnceLock<u16>,
    outgoing: mpsc::Sender<Hint>,
}

impl Signals {
    pub fn new() -> (Signals, mpsc::Receiver<Hint>) {
        let (outgoing, hints) = mpsc::channel(256);
        let origin = rand::random_range(1..i64::MAX);
        (
            Signals {
                origin,
                local: OnceLock::new(),
                alone: AtomicBool::new(false),
                starved: AtomicBool::new(false),
                port: OnceLock::new(),
                outgoing,
            },
            hints,
        )
    }

    pub fn subscribe(&self) -> mpsc::UnboundedReceiver<Signal> {
        let (sender, signals) = mpsc::unbounded_channel();
        self.local.get_or_init(|| sender);
        signals
    }

    pub fn has_dispatcher(&self) -> bool {
        self.local.get().is_some()
    }

    pub fn offer(&self, offer: Offer, webhooks: Vec<i64>) {
        if !webhooks.is_empty() {
            self.tell_local(Signal::Offer(offer));
            self.tell_others(&webhooks, false);
        }
    }

    pub fn announce(&self, webhooks: Vec<i64>, changed: bool) {
        if !webhooks.is_empty() {
            self.tell_others(&webhooks, changed);
            self.pass_on(webhooks, changed);
        }
    }

    fn pass_on(&self, webhooks: Vec<i64>, changed: bool) {
        if changed {
            self.tell_local(Signal::Changed);
        }
        self.tell_local(Signal::Work(webhooks));
    }

    fn tell_local(&self, signal: Signal) {
        if let Some(local) = self.local.get() {
            // The dispatcher may have stopped.
            let _ = local.send(signal);
        }
    }

    fn tell_others(&self, webhooks: &[i64], changed: bool) {
        if !self.alone.load(Relaxed) {
            let webhooks = webhooks.iter().copied().take(MOST_WEBHOOKS).collect();
            // A hint may be dropped.
            let _ = self.outgoing.try_send(Hint { origin: self.origin, changed, webhooks });
        }
    }

    pub fn hear(&self, message: &[u8]) {
        if let Some(hint) = serde_json::from_slice::<Hint>(message).ok().filter(|hint| hint.origin != self.origin) {
            self.pass_on(hint.webhooks.into_iter().collect(), hint.changed);
        }
    }
}
