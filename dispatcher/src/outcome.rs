//! What an attempt means for its delivery and its webhook.

use std::time::Duration;

use payhook_shared::delivery::{Attempt, ErrorKind};
use payhook_shared::store::{DueDelivery, Outcome, Verdict};

use crate::target::Target;

pub fn of(target: &Target, mut delivery: DueDelivery, attempt: Attempt, retry_after: Option<&str>) -> Outcome {
    let (provider, ended) =
        (&target.provider, attempt.attempted_at + Duration::from_millis(attempt.duration_ms.into()));
    let speaks_for_webhook =
        !delivery.test && !target.settings().temporary && target.settings().mode.trusts(delivery.livemode);
    let shows_health = speaks_for_webhook && attempt.request.is_some() && attempt.url == target.settings().url;
    let (schedule, step) = (target.settings().schedule(provider), delivery.step as usize);
    let asked = provider.asked_wait(retry_after, ended.0).map(|wait| ended + wait);
    // Once its planned time has come, an attempt that was brought forward is the planned one.
    delivery.resumes_at.take_if(|planned| *planned <= attempt.attempted_at);
    let verdict = match (attempt.error_kind, delivery.resumes_at) {
        (None, _) => Verdict::Succeeded,
        (Some(kind), _) if delivery.test || kind == ErrorKind::Render => Verdict::Failed,
        _ if shows_health && attempt.response_status == Some(410) && provider.disables_on_gone() => Verdict::Gone,
        _ if attempt.response_status.is_some_and(|status| provider.gives_up(status, delivery.step + 1)) => {
            Verdict::Failed
        }
        (_, Some(planned)) => Verdict::RetryAt(asked.map_or(planned, |asked| asked.max(planned))),
        (_, None) => provider
            .next_wait(schedule, step, retry_after, ended.0, rand::random())
            .map_or(Verdict::Failed, |wait| Verdict::RetryAt(ended + wait)),
    };
    // These two statuses speak of the receiver as a whole, and any other of this one request.
    let is_busy = shows_health && attempt.error_kind.is_some() && matches!(attempt.response_status, Some(429 | 503));
    let waited = step.checked_sub(1).and_then(|last| schedule.get(last)).filter(|_| delivery.resumes_at.is_none());
    let waited = Duration::from_secs(waited.copied().unwrap_or_default().into());
    let quiet_until = asked.filter(|until| is_busy && *until > ended);
    Outcome {
        job: delivery,
        webhook_id: target.webhook.id,
        attempt,
        verdict,
        speaks_for_webhook,
        shows_health,
        waited,
        quiet_until,
    }
}

/// For a delivery that a script has held or skipped. The attempt only carries the error, and is not logged.
pub fn of_script(target: &Target, delivery: DueDelivery, attempt: Attempt, verdict: Verdict) -> Outcome {
    Outcome { verdict, speaks_for_webhook: false, shows_health: false, ..of(target, delivery, attempt, None) }
}
