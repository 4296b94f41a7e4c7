//! How hard a webhook is pushed: its rate limit, and for each place that its requests go to a window that starts
//! small and follows the answers from there.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use payhook_shared::delivery::{Attempt, ErrorKind};
use payhook_shared::store::DueDelivery;
use payhook_shared::webhook::Webhook;

const FIRST_WINDOW: usize = 4;

/// A request that takes this long holds its slot like one that gets no answer.
const SLOW: Duration = Duration::from_secs(1);

/// Past this, what is known of origins with nothing in flight is forgotten.
const MOST_ORIGINS: usize = 64;

/// Timers are a little late, so a lane may make up this much, or high rates could not be reached.
const TIMER_SLACK: Duration = Duration::from_millis(3);

/// What the last attempt showed of a place.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Speed {
    Unknown,
    Quick,
    Slow,
    /// It timed out.
    Stalled,
}

#[derive(Clone, Copy)]
struct Place {
    /// The most requests to have in flight there.
    window: usize,
    in_flight: usize,
    speed: Speed,
}

impl Place {
    const NEW: Place = Place { window: FIRST_WINDOW, in_flight: 0, speed: Speed::Unknown };

    fn is_answering(&self) -> bool {
        matches!(self.speed, Speed::Quick | Speed::Slow)
    }
}

pub struct Pace {
    pub in_flight: usize,
    /// The rate limit allows no request before this.
    pub next_send: Instant,
    /// The webhook's own URL.
    own: Place,
    /// The origins of events' `callbackUrl`s, and the own URL once more for test data, whose answers must not set the
    /// pace of live data.
    others: HashMap<Box<str>, Place>,
    last_progress: Instant,
    widest: usize,
    interval: Option<Duration>,
    url: String,
}

/// The name of its place among the `others`.
fn origin_of(delivery: &DueDelivery) -> Option<&str> {
    let Some(url) = delivery.callback_url.as_deref() else { return (!delivery.livemode).then_some("test data") };
    Some(url.match_indices('/').nth(2).map_or(url, |(end, _)| &url[..end]))
}

pub fn goes_elsewhere(delivery: &DueDelivery) -> bool {
    delivery.callback_url.is_some() || !delivery.livemode
}

impl Pace {
    pub fn new(now: Instant) -> Pace {
        Pace {
            in_flight: 0,
            next_send: now,
            own: Place::NEW,
            others: HashMap::new(),
            last_progress: now,
            widest: FIRST_WINDOW,
            interval: None,
            url: String::new(),
        }
    }

    pub fn follow(&mut self, webhook: &Webhook) {
        let settings = &webhook.settings;
        if self.url != settings.url {
            // What was learnt about another URL does not hold for this one.
            let speed = if webhook.failing_since.is_some() { Speed::Stalled } else { Speed::Unknown };
            (self.own.window, self.own.speed) = (FIRST_WINDOW, speed);
            self.url.clone_from(&settings.url);
        }
        self.widest = (settings.max_concurrency as usize).max(1);
        self.own.window = self.own.window.min(self.widest);
        self.interval = settings.rate_limit.map(|rate| Duration::from_secs(1) / rate.max(1));
    }

    pub fn is_for(&self, url: &str) -> bool {
        self.url == url
    }

    fn place(&self, delivery: &DueDelivery) -> &Place {
        origin_of(delivery).map_or(&self.own, |origin| self.others.get(origin).unwrap_or(&Place::NEW))
    }

    fn place_mut(&mut self, delivery: &DueDelivery) -> &mut Place {
        origin_of(delivery).map_or(&mut self.own, |origin| self.others.entry(origin.into()).or_insert(Place::NEW))
    }

    pub fn speed_for(&self, delivery: &DueDelivery) -> Speed {
        self.place(delivery).speed
    }

    pub fn has_other_places(&self) -> bool {
        !self.others.is_empty()
    }

    /// Whether nothing more can be sent, wherever it goes, unless some of it goes to other places.
    pub fn is_full(&self, has_other_work: bool) -> bool {
        self.in_flight >= if has_other_work { self.widest } else { self.widest.min(self.in_flight + self.own_room()) }
    }

    fn own_room(&self) -> usize {
        self.own.window.saturating_sub(self.own.in_flight)
    }

    /// Gives the test for whether a delivery's place can take it now. Places that are not known to answer share half of
    /// `maxConcurrency`, so that they leave the rest to those that do.
    pub fn admits(&self) -> impl Fn(&DueDelivery) -> bool {
        let doubtful = self.others.values().filter(|place| !place.is_answering());
        let may_try = doubtful.map(|place| place.in_flight).sum::<usize>() < self.widest.div_ceil(2);
        move |delivery| {
            let place = self.place(delivery);
            place.in_flight < place.window && (may_try || !goes_elsewhere(delivery) || place.is_answering())
        }
    }

    /// Whether the delivery waits for a place that does not answer.
    pub fn is_stuck(&self, delivery: &DueDelivery) -> bool {
        let place = self.place(delivery);
        place.speed != Speed::Quick && (place.in_flight > 0 || goes_elsewhere(delivery))
    }

    /// The windows of the places that answer quickly, and of those that answer slowly.
    pub fn windows(&self) -> [usize; 2] {
        [Speed::Quick, Speed::Slow].map(|speed| {
            let places = self.others.values().chain([&self.own]).filter(|place| place.speed == speed);
            places.map(|place| place.window).sum::<usize>().min(self.widest)
        })
    }

    /// The requests in flight that cost this process nothing for now.
    pub fn waiting(&self, now: Instant) -> usize {
        if self.own.speed == Speed::Slow || now > self.last_progress + SLOW { self.in_flight } else { 0 }
    }

    pub fn sent(&mut self, delivery: &DueDelivery, now: Instant) {
        if self.others.len() >= MOST_ORIGINS {
            self.others.retain(|_, place| place.in_flight > 0);
        }
        if self.in_flight == 0 {
            self.last_progress = now;
        }
        self.in_flight += 1;
        self.place_mut(delivery).in_flight += 1;
        if let Some(interval) = self.interval {
            let late = now.saturating_duration_since(self.next_send);
            self.next_send = if late > TIMER_SLACK.max(interval / 10) { now } else { self.next_send } + interval;
        }
    }

    pub fn ended(&mut self, delivery: &DueDelivery) {
        self.in_flight -= 1;
        self.place_mut(delivery).in_flight -= 1;
    }

    /// `crowded` means that this process, not the receiver, is what holds sending back.
    pub fn answered(&mut self, delivery: &DueDelivery, attempt: &Attempt, crowded: bool, now: Instant) {
        let (widest, is_slow) = (self.widest, u128::from(attempt.duration_ms) >= SLOW.as_millis());
        if !is_slow {
            self.last_progress = now;
        }
        let place = self.place_mut(delivery);
        place.speed = match attempt.error_kind {
            Some(ErrorKind::Timeout) => Speed::Stalled,
            Some(ErrorKind::Dns) if is_slow => Speed::Stalled,
            _ if is_slow => Speed::Slow,
            _ => Speed::Quick,
        };
        if attempt.error_kind.is_none() {
            let wanted = if crowded { (place.window - 1).max(1) } else { place.window + 1 };
            place.window = wanted.min(widest);
        } else if place.speed == Speed::Stalled || matches!(attempt.response_status, Some(429 | 502..=504)) {
            place.window = (place.window / 2).max(1);
        }
    }
}
