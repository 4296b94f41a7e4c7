//! Why a waiting delivery is not being sent.

use super::delivery::WaitingFor;
use crate::base::time::Time;
use crate::domain::webhooks::webhook::WebhookStatus;

/// All that can hold one delivery back.
pub struct Holds {
    /// A test waits for nothing that its webhook or the receiver has asked for.
    pub test: bool,
    pub status: WebhookStatus,
    pub lacks_provider: bool,
    pub by_script: bool,
    pub is_pulled: bool,
    pub next_attempt_at: Time,
    pub quiet_until: Time,
    pub behind_another: bool,
    pub lacks_dispatcher: bool,
    pub rate_limited: bool,
}

impl Holds {
    /// Of several, the one that needs a person comes first, and then the one that lasts longest.
    pub fn reason(&self, now: Time) -> Option<WaitingFor> {
        let published = !self.test;
        let reasons = [
            (WaitingFor::Disabled, published && self.status == WebhookStatus::Disabled),
            (WaitingFor::Paused, published && self.status == WebhookStatus::Paused),
            (WaitingFor::Provider, self.lacks_provider),
            (WaitingFor::Script, self.by_script),
            (WaitingFor::RetryAfter, published && self.quiet_until > now && self.quiet_until >= self.next_attempt_at),
            (WaitingFor::Schedule, published && self.next_attempt_at > now),
            (WaitingFor::Order, published && self.behind_another),
            (WaitingFor::Operator, self.lacks_dispatcher),
            (WaitingFor::RateLimit, self.rate_limited),
            (WaitingFor::Poll, self.is_pulled),
        ];
        reasons.into_iter().find(|(_, holds)| *holds).map(|(reason, _)| reason)
    }
}
