//! Which requests may come, which must, and what their answers change.

use super::*;

impl Model {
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
            _ if webhook.version == Some(Version::Fails) => Some("its version fails"),
            _ => None,
        }
    }

    /// Cancels what a version skips and whose turn has come.
    pub fn skip(&mut self) {
        for number in 0..self.webhooks.len() {
            let is_skipped = |model: &Model, event: usize| {
                event % 2 == 1 && !model.events[event].is_test && model.hindrance(number, event).is_none()
            };
            while self.webhooks[number].version == Some(Version::SkipsOdd)
                && let Some(event) =
                    self.webhooks[number].deliveries.keys().copied().find(|event| is_skipped(self, *event))
            {
                self.cancel(number, event);
            }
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
    /// then decides whether it is disabled. Likewise, a 410 may come before or after an event is skipped.
    pub fn is_ambiguous(&self) -> bool {
        let skips = |webhook: &Webhook| webhook.version == Some(Version::SkipsOdd) && webhook.answers.contains(&410);
        self.webhooks.iter().any(skips)
            || self.webhooks.iter().filter(|webhook| !webhook.is_deleted && webhook.mode == Mode::Test).any(|webhook| {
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
