//! What payhook promises, with no database, process or clock. Time is counted in ticks.
//!
//! A step changes the model and gives the API's answer. Requests are not predicted one by one, as those of different
//! keys may come in any order: the model is told of each, says whether it was allowed, and knows what is still owed.

mod jobs;
mod sending;

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::steps::{Action, FLOOD, HOOKS, Mode, Status, Step, Version};

/// The length of every webhook's retry schedule.
pub const WAITS: u32 = 2;

const MOST_OVERLAPS: usize = 3;

#[derive(Default)]
pub struct Model {
    now: u32,
    is_paused: bool,
    is_parent: bool,
    pub events: Vec<Event>,
    /// Those before this index were an erased merchant's.
    first_event: usize,
    /// All that there have been. A webhook's number is its index here.
    pub webhooks: Vec<Webhook>,
    places: [Option<usize>; HOOKS],
    signing_keys: Keys,
}

#[derive(Clone, Copy)]
pub struct Event {
    key: Option<u8>,
    pub live: bool,
    pub is_test: bool,
    /// Of a child's event: whether the merchant was its parent then.
    pub under_parent: Option<bool>,
    is_erased: bool,
    due: u32,
    /// A key's order goes by this. A scheduled event takes its place when it falls due.
    place: (u32, bool, usize),
}

pub struct Webhook {
    pub is_deleted: bool,
    pub status: Status,
    mode: Mode,
    ordered: bool,
    /// It signs with the installation's key, and not with its secret.
    pub uses_signing_key: bool,
    pub includes_children: bool,
    pub is_pulled: bool,
    pub version: Option<Version>,
    secrets: Keys,
    /// What the receiver answers to test data, and to live data.
    pub answers: [u16; 2],
    /// Something that speaks for it has failed.
    pub may_be_failing: bool,
    /// A 410 has disabled it in this step, and requests that had been started still arrive.
    pub is_closing: bool,
    /// By the index of their event.
    pub deliveries: BTreeMap<usize, Delivery>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum State {
    /// `planned` is where the schedule goes on after an attempt that was brought forward.
    Waiting {
        due: u32,
        waits_used: u32,
        planned: Option<u32>,
    },
    /// With the key that it had then, which for an event with none on an ordered webhook is `Some(None)`.
    Succeeded(Option<Option<u8>>),
    Failed,
    Cancelled,
}

pub struct Delivery {
    state: State,
    attempts: u32,
    has_arrived: bool,
    requests_in_step: u32,
}

/// The versions of a secret or a signing key, counted from 0.
#[derive(Default)]
struct Keys {
    current: usize,
    /// They sign too, until the next tick.
    overlapping: Vec<usize>,
}

impl Keys {
    fn rotate(&mut self, overlap: bool) -> Option<()> {
        if !overlap {
            self.overlapping.clear();
        } else if self.overlapping.len() < MOST_OVERLAPS {
            self.overlapping.push(self.current);
        } else {
            return None;
        }
        self.current += 1;
        Some(())
    }
}

impl Mode {
    fn admits(self, live: bool) -> bool {
        self == Mode::Both || (self == Mode::Live) == live
    }
}

impl Webhook {
    fn takes(&self, event: &Event) -> bool {
        self.mode.admits(event.live) && event.under_parent.is_none_or(|is_parent| is_parent && self.includes_children)
    }
}

impl Delivery {
    fn new(event: &Event) -> Delivery {
        Delivery { state: State::start(event), attempts: 0, has_arrived: false, requests_in_step: 0 }
    }

    fn is_waiting(&self) -> bool {
        matches!(self.state, State::Waiting { .. })
    }

    fn status(&self) -> &'static str {
        match self.state {
            State::Waiting { waits_used: 0, .. } => "pending",
            State::Waiting { .. } => "retrying",
            State::Succeeded(_) => "succeeded",
            State::Failed => "failed",
            State::Cancelled => "cancelled",
        }
    }

    /// What the API is to say of it.
    pub fn shown(&self) -> Value {
        json!({"status": self.status(), "attempts": self.attempts, "arrivedAt": self.has_arrived})
    }

    /// What has arrived stays so.
    fn end(&mut self, state: State, key: Option<Option<u8>>) {
        self.state = if self.has_arrived { State::Succeeded(key) } else { state };
    }

    /// False if it has yet to be tried.
    fn retry(&mut self, event: &Event, now: u32) -> bool {
        self.state = match self.state {
            State::Waiting { waits_used: 0, .. } => return false,
            State::Waiting { due, waits_used, planned } => {
                State::Waiting { due: now, waits_used, planned: if due > now { Some(due) } else { planned } }
            }
            _ => State::start(event),
        };
        true
    }
}

impl State {
    fn start(event: &Event) -> State {
        State::Waiting { due: event.due, waits_used: 0, planned: None }
    }
}

impl Event {
    /// The key that orders it on a webhook which is `ordered`, or that it has anyway.
    fn key_on(&self, ordered: bool) -> Option<Option<u8>> {
        (!self.is_test && (ordered || self.key.is_some())).then_some(self.key)
    }
}

/// The status of the API's answer, and fields of it or of the job once that has ended.
pub type Expected = (u16, Value);

impl Model {
    pub fn webhook_at(&self, hook: usize) -> Option<usize> {
        self.places[hook]
    }

    pub fn event_at(&self, back: usize) -> Option<usize> {
        self.events.len().checked_sub(1 + back).filter(|event| *event >= self.first_event)
    }

    /// `None` if the step has nothing to act on.
    pub fn apply(&mut self, step: Step) -> Option<Expected> {
        let plain = |status| Some((status, json!({})));
        match step {
            Step::Create { hook, mode, ordered } => {
                self.places[hook].is_none().then(|| self.places[hook] = Some(self.webhooks.len()))?;
                self.webhooks.push(Webhook {
                    is_deleted: false,
                    status: Status::Active,
                    mode,
                    ordered,
                    uses_signing_key: hook == 1,
                    includes_children: hook != 1,
                    is_pulled: hook == 2,
                    version: None,
                    secrets: Keys::default(),
                    answers: [200; 2],
                    may_be_failing: false,
                    is_closing: false,
                    deliveries: BTreeMap::new(),
                });
                plain(201)
            }
            Step::Delete { hook } => {
                self.webhooks[self.places[hook].take()?].is_deleted = true;
                plain(204)
            }
            Step::SetStatus { hook, status } => self.change(hook, |webhook| webhook.status = status),
            Step::SetOrdered { hook, ordered } => self.change(hook, |webhook| webhook.ordered = ordered),
            Step::SetMode { hook, mode } => self.change(hook, |webhook| {
                webhook.may_be_failing &= webhook.mode != Mode::Test || mode == Mode::Test;
                webhook.mode = mode;
            }),
            Step::Answer { hook, live, status } => {
                self.change(hook, |webhook| webhook.answers[usize::from(live)] = status)
            }
            Step::RotateSecret { hook, overlap } => {
                self.webhooks[self.places[hook]?].secrets.rotate(overlap).and(plain(200))
            }
            Step::RotateSigningKey { overlap } => self.signing_keys.rotate(overlap).and(plain(200)),
            Step::Publish { key, live, later, of_child } => {
                self.publish(Event {
                    under_parent: of_child.then_some(self.is_parent),
                    ..self.new_event(key, live, later)
                });
                plain(202)
            }
            Step::Pin { hook, version } => self.change(hook, |webhook| webhook.version = version),
            Step::Adopt { is_parent } => {
                self.places.iter().flatten().next()?;
                self.is_parent = is_parent;
                plain(200)
            }
            Step::Flood => {
                (0..FLOOD).for_each(|_| self.publish(self.new_event(Some(u8::MAX), true, false)));
                plain(202)
            }
            Step::Test { hook } => {
                let (number, event) =
                    (self.places[hook]?, Event { is_test: true, ..self.new_event(None, false, false) });
                self.webhooks[number].deliveries.insert(self.events.len(), Delivery::new(&event));
                self.events.push(event);
                plain(202)
            }
            Step::Tick => {
                self.now += 1;
                self.signing_keys.overlapping.clear();
                self.webhooks.iter_mut().for_each(|webhook| webhook.secrets.overlapping.clear());
                plain(200)
            }
            Step::RetryOne { hook, back } => {
                let (index, now) = (self.event_at(back)?, self.now);
                let (event, webhook) = (&self.events[index], &mut self.webhooks[self.places[hook]?]);
                let delivery = webhook.deliveries.get_mut(&index)?;
                let may_send = !event.is_erased && (event.is_test || webhook.mode.admits(event.live));
                match may_send || delivery.is_waiting() {
                    true => Some((202, json!({"retried": u32::from(may_send && delivery.retry(event, now))}))),
                    false => plain(409),
                }
            }
            Step::CancelOne { hook, back } => {
                let (number, event) = (self.places[hook]?, self.event_at(back)?);
                self.webhooks[number].deliveries.get(&event)?;
                plain(if self.cancel(number, event) { 200 } else { 409 })
            }
            Step::ReplayOne { hook, back } => {
                let (number, index) = (self.places[hook]?, self.event_at(back)?);
                // A parent cannot name an event that it has not been sent.
                self.events[index].under_parent.is_none().then_some(())?;
                if self.webhooks[number].status == Status::Disabled || !self.may_send_again(number, index) {
                    return plain(409);
                }
                let (deliveries, event) = (&mut self.webhooks[number].deliveries, &self.events[index]);
                let is_new = !deliveries.contains_key(&index);
                deliveries.entry(index).or_insert_with(|| Delivery::new(event));
                Some((202, json!({"replayed": u32::from(is_new)})))
            }
            Step::Job { action, hook, skip_overtaken } => {
                let mut numbers = match hook {
                    Some(hook) => vec![self.places[hook]?],
                    None => self.places.into_iter().flatten().collect(),
                };
                let (all, adds) = (numbers.len(), matches!(action, Action::Replay | Action::Recover));
                numbers.retain(|number| !adds || self.webhooks[*number].status != Status::Disabled);
                let (done, overtaken) = self.run_job(action, &numbers, skip_overtaken);
                Some((
                    202,
                    json!({"done": done, "overtaken": overtaken, "total": done, "disabledWebhooks": all - numbers.len()}),
                ))
            }
            Step::RecoverAndResume { hook, skip_overtaken } => {
                let number = self.places[hook]?;
                let (done, overtaken) = self.run_job(Action::Recover, &[number], skip_overtaken);
                self.webhooks[number].status = Status::Active;
                Some((202, json!({"done": done, "overtaken": overtaken, "total": done})))
            }
            Step::RetryAll { hook, skip_overtaken } => {
                let (done, overtaken) = self.run_job(Action::Retry, &[self.places[hook]?], skip_overtaken);
                Some((202, json!({"retried": done, "overtaken": overtaken})))
            }
            Step::ReplayAll { hook, .. } if self.webhooks[self.places[hook]?].status == Status::Disabled => plain(409),
            Step::ReplayAll { hook, skip_overtaken } => {
                let (done, overtaken) = self.run_job(Action::Replay, &[self.places[hook]?], skip_overtaken);
                Some((202, json!({"replayed": done, "overtaken": overtaken})))
            }
            Step::PauseSending { paused } => {
                (std::mem::replace(&mut self.is_paused, paused) != paused).then_some((200, json!({})))
            }
            Step::EraseEvent { back } => {
                let event = self.event_at(back)?;
                self.events[event].is_erased = true;
                for number in 0..self.webhooks.len() {
                    self.cancel(number, event);
                }
                plain(204)
            }
            Step::EraseMerchant => {
                self.places.iter().flatten().next()?;
                self.webhooks.iter_mut().for_each(|webhook| webhook.is_deleted = true);
                (self.places, self.first_event, self.is_parent) = (Default::default(), self.events.len(), false);
                plain(202)
            }
            Step::Kill | Step::Reseal => plain(200),
        }
    }

    fn change(&mut self, hook: usize, change: impl FnOnce(&mut Webhook)) -> Option<Expected> {
        change(&mut self.webhooks[self.places[hook]?]);
        Some((200, json!({})))
    }

    fn new_event(&self, key: Option<u8>, live: bool, later: bool) -> Event {
        let (due, place) = (self.now + u32::from(later), (self.now, later, self.events.len()));
        Event { key, live, is_test: false, under_parent: None, is_erased: false, due, place }
    }

    fn publish(&mut self, event: Event) {
        for webhook in &mut self.webhooks {
            if !webhook.is_deleted && webhook.status != Status::Disabled && webhook.takes(&event) {
                webhook.deliveries.insert(self.events.len(), Delivery::new(&event));
            }
        }
        self.events.push(event);
    }

    /// False if no such delivery waits.
    fn cancel(&mut self, number: usize, event: usize) -> bool {
        let webhook = &mut self.webhooks[number];
        let delivery = webhook.deliveries.get_mut(&event).filter(|delivery| delivery.is_waiting());
        delivery.map(|delivery| delivery.end(State::Cancelled, self.events[event].key_on(webhook.ordered))).is_some()
    }
}
