//! What payhook promises, with no database, process or clock. Time is counted in ticks.
//!
//! A step changes the model and gives the API's answer. Requests are not predicted one by one, as those of different
//! keys may come in any order: the model is told of each, says whether it was allowed, and knows what is still owed.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::steps::{Action, FLOOD, HOOKS, Mode, Status, Step};

/// The length of every webhook's retry schedule.
pub const WAITS: u32 = 2;

const MOST_OVERLAPS: usize = 3;

#[derive(Default)]
pub struct Model {
    now: u32,
    is_paused: bool,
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
    is_test: bool,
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
            Step::Publish { key, live, later } => {
                self.publish(key, live, later);
                plain(202)
            }
            Step::Flood => {
                (0..FLOOD).for_each(|_| self.publish(Some(u8::MAX), true, false));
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
                (self.places, self.first_event) = (Default::default(), self.events.len());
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
        Event { key, live, is_test: false, is_erased: false, due, place }
    }

    fn publish(&mut self, key: Option<u8>, live: bool, later: bool) {
        let event = self.new_event(key, live, later);
        for webhook in &mut self.webhooks {
            if !webhook.is_deleted && webhook.status != Status::Disabled && webhook.mode.admits(live) {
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

    fn may_send_again(&self, number: usize, event: usize) -> bool {
        let event = &self.events[event];
        !event.is_test && !event.is_erased && self.webhooks[number].mode.admits(event.live)
    }

    fn is_overtaken(&self, webhook: &Webhook, event: &Event) -> bool {
        let Some(key) = event.key_on(webhook.ordered) else { return false };
        webhook.deliveries.iter().any(|(other, delivery)| {
            let other = &self.events[*other];
            delivery.state == State::Succeeded(Some(key)) && other.live == event.live && other.place > event.place
        })
    }

    /// Gives how many were done, and how many overtaken.
    fn run_job(&mut self, action: Action, numbers: &[usize], skip_overtaken: bool) -> (usize, usize) {
        let (mut done, mut overtaken) = (0, 0);
        for &number in numbers {
            let webhook = &self.webhooks[number];
            let mut chosen = Vec::from_iter((self.first_event..self.events.len()).filter(|event| {
                let delivery = webhook.deliveries.get(event);
                let status = delivery.map(Delivery::status);
                let has_failed = matches!(status, Some("failed" | "retrying")) && !delivery.unwrap().has_arrived;
                let matches = match action {
                    Action::Cancel => {
                        return !self.events[*event].is_test && delivery.is_some_and(Delivery::is_waiting);
                    }
                    Action::Retry => has_failed,
                    Action::Replay => delivery.is_none(),
                    Action::Recover => has_failed || delivery.is_none(),
                    Action::Resend => status == Some("succeeded"),
                    Action::Restore => status == Some("cancelled"),
                };
                matches && self.may_send_again(number, *event)
            }));
            chosen.retain(|event| {
                let is_overtaken = action != Action::Cancel && self.is_overtaken(webhook, &self.events[*event]);
                overtaken += usize::from(is_overtaken);
                !(is_overtaken && skip_overtaken)
            });
            done += chosen.len();
            for index in chosen {
                if action == Action::Cancel {
                    self.cancel(number, index);
                } else {
                    let event = &self.events[index];
                    self.webhooks[number]
                        .deliveries
                        .entry(index)
                        .or_insert_with(|| Delivery::new(event))
                        .retry(event, self.now);
                }
            }
        }
        (done, overtaken)
    }

    /// Why this delivery may not be sent now, if so.
    fn hindrance(&self, number: usize, index: usize) -> Option<&'static str> {
        let (webhook, event) = (&self.webhooks[number], &self.events[index]);
        let is_ahead = |(other, delivery): (&usize, &Delivery)| {
            let other = &self.events[*other];
            delivery.is_waiting()
                && (other.key_on(true), other.live) == (Some(event.key), event.live)
                && other.place < event.place
        };
        match webhook.deliveries.get(&index).map(|delivery| delivery.state) {
            _ if webhook.is_deleted => Some("the webhook is deleted"),
            _ if self.is_paused => Some("all sending is paused"),
            None => Some("the webhook has no delivery of it"),
            Some(State::Cancelled) => Some("it is cancelled"),
            Some(State::Succeeded(_) | State::Failed) => Some("it has finished"),
            Some(_) if event.is_test => None,
            Some(State::Waiting { due, .. }) if due > self.now => Some("it is not due"),
            _ if webhook.status != Status::Active && !webhook.is_closing => Some("the webhook is not active"),
            _ if webhook.ordered && webhook.deliveries.iter().any(is_ahead) => Some("an earlier one of its key waits"),
            _ => None,
        }
    }

    /// A webhook's number and an event's index, for a request that must come.
    pub fn owed(&self) -> Option<(usize, usize)> {
        let open = self.webhooks.iter().enumerate().filter(|(_, webhook)| !webhook.is_closing);
        let mut all = open.flat_map(|(number, webhook)| webhook.deliveries.keys().map(move |event| (number, *event)));
        all.find(|(number, event)| self.hindrance(*number, *event).is_none())
    }

    /// The versions of the secret or the signing key that sign for the webhook, oldest first.
    pub fn signers(&self, number: usize) -> Vec<usize> {
        let webhook = &self.webhooks[number];
        let keys = if webhook.uses_signing_key { &self.signing_keys } else { &webhook.secrets };
        [&keys.overlapping[..], &[keys.current]].concat()
    }

    /// Takes in a request that has arrived. After a crash it may be the one repeat of an attempt that was not recorded.
    pub fn receive(&mut self, number: usize, index: usize, has_crashed: bool) -> Result<(), &'static str> {
        let (hindrance, event, now) = (self.hindrance(number, index), self.events[index], self.now);
        let webhook = &mut self.webhooks[number];
        let Some(delivery) = webhook.deliveries.get_mut(&index) else { return hindrance.map_or(Ok(()), Err) };
        delivery.requests_in_step += 1;
        if has_crashed && delivery.requests_in_step == 2 {
            return Ok(());
        }
        let (State::Waiting { waits_used, planned, .. }, None) = (delivery.state, hindrance) else {
            return Err(hindrance.unwrap());
        };
        let answer = webhook.answers[usize::from(event.live)];
        let speaks_for_webhook = !event.is_test && (event.live || webhook.mode == Mode::Test);
        let is_gone = answer == 410 && speaks_for_webhook;
        delivery.attempts += 1;
        delivery.has_arrived |= answer == 200;
        match planned.filter(|planned| *planned > now) {
            _ if answer == 200 || is_gone || event.is_test => {
                delivery.end(State::Failed, event.key_on(webhook.ordered))
            }
            Some(due) => delivery.state = State::Waiting { due, waits_used, planned: None },
            None if waits_used == WAITS => delivery.end(State::Failed, event.key_on(webhook.ordered)),
            None => delivery.state = State::Waiting { due: now + 1, waits_used: waits_used + 1, planned: None },
        }
        if !delivery.has_arrived && speaks_for_webhook {
            webhook.may_be_failing = true;
            let holds_live =
                webhook.deliveries.iter().any(|(other, waiting)| waiting.is_waiting() && self.events[*other].live);
            if is_gone && (event.live || !holds_live) {
                (webhook.status, webhook.is_closing) = (Status::Disabled, true);
            }
        }
        Ok(())
    }

    /// Nothing is on its way any more.
    pub fn end_step(&mut self) {
        for webhook in &mut self.webhooks {
            webhook.is_closing = false;
            webhook.deliveries.values_mut().for_each(|delivery| delivery.requests_in_step = 0);
        }
    }

    /// Whether a webhook in test mode answers 410 to test data while it has live data waiting. Which is recorded first
    /// then decides whether it is disabled.
    pub fn is_ambiguous(&self) -> bool {
        self.webhooks.iter().filter(|webhook| !webhook.is_deleted && webhook.mode == Mode::Test).any(|webhook| {
            let waits = |live| {
                webhook
                    .deliveries
                    .iter()
                    .any(|(event, delivery)| delivery.is_waiting() && self.events[*event].live == live)
            };
            webhook.answers[0] == 410 && waits(true) && waits(false)
        })
    }
}
