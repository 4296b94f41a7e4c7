//! How hard one receiver is pushed: a window that starts small and follows its answers, and its rate limit.

use std::time::{Duration, Instant};

use payhook_shared::delivery::{Attempt, ErrorKind};
use payhook_shared::webhook::Webhook;

const FIRST_WINDOW: usize = 4;

/// Timers are a little late, so a lane may make up this much, or high rates could not be reached.
const TIMER_SLACK: Duration = Duration::from_millis(3);

pub struct Pace {
    /// The most requests to have in flight now.
    pub window: usize,
    /// The last attempt timed out.
    pub stalled: bool,
    /// There has been an attempt, and the last one ended in time.
    pub answering: bool,
    /// The rate limit allows no request before this.
    pub next_send: Instant,
    widest: usize,
    interval: Option<Duration>,
    url: String,
}

impl Pace {
    pub fn new(now: Instant) -> Pace {
        Pace {
            window: FIRST_WINDOW,
            stalled: false,
            answering: false,
            next_send: now,
            widest: FIRST_WINDOW,
            interval: None,
            url: String::new(),
        }
    }

    pub fn follow(&mut self, webhook: &Webhook) {
        let settings = &webhook.settings;
        if self.url != settings.url {
            // What was learnt about another URL does not hold for this one.
            (self.window, self.stalled) = (FIRST_WINDOW, webhook.failing_since.is_some());
            self.url.clone_from(&settings.url);
        }
        self.widest = (settings.max_concurrency as usize).max(1);
        self.window = self.window.min(self.widest);
        self.interval = settings.rate_limit.map(|rate| Duration::from_secs(1) / rate.max(1));
    }

    pub fn is_for(&self, url: &str) -> bool {
        self.url == url
    }

    pub fn sent(&mut self, now: Instant) {
        if let Some(interval) = self.interval {
            let late = now.saturating_duration_since(self.next_send);
            self.next_send = if late > TIMER_SLACK.max(interval / 10) { now } else { self.next_send } + interval;
        }
    }

    /// `crowded` means that this process, not the receiver, is what holds sending back.
    pub fn answered(&mut self, attempt: &Attempt, crowded: bool) {
        self.stalled = attempt.error_kind == Some(ErrorKind::Timeout);
        self.answering = !self.stalled;
        if attempt.error_kind.is_none() {
            let wanted = if crowded { (self.window - 1).max(1) } else { self.window + 1 };
            self.window = wanted.min(self.widest);
        } else if self.stalled || matches!(attempt.response_status, Some(429 | 502..=504)) {
            self.window = (self.window / 2).max(1);
        }
    }
}
