//! What a job does to the model.

use super::*;

impl Model {
    pub(super) fn may_send_again(&self, number: usize, event: usize) -> bool {
        let event = &self.events[event];
        !event.is_test && !event.is_erased && self.webhooks[number].takes(event)
    }

    fn is_overtaken(&self, webhook: &Webhook, event: &Event) -> bool {
        let Some(key) = event.key_on(webhook.ordered) else { return false };
        webhook.deliveries.iter().any(|(other, delivery)| {
            let other = &self.events[*other];
            delivery.state == State::Succeeded(Some(key)) && other.live == event.live && other.place > event.place
        })
    }

    /// Gives how many were done, and how many overtaken.
    pub(super) fn run_job(&mut self, action: Action, numbers: &[usize], skip_overtaken: bool) -> (usize, usize) {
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
}
