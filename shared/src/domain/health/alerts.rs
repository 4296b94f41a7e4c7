//! What a batch of attempts means for the health of their webhooks, and the alerts that it raises.

use std::collections::HashMap;
use std::time::Duration;

use serde_json::{Value, json};

use super::failing::{HealthPolicy, Trouble};
use super::mail::News;
use crate::domain::events::event::{Content, NewEvent, OPERATOR};
use crate::domain::queue::sending::{Outcome, Verdict};

use crate::base::id;
use crate::base::time::Time;

/// How long before the first failure its event is taken to have been accepted.
const QUEUEING: Duration = Duration::from_secs(60);

pub const TYPES: [&str; 4] = ["webhook.failing", "delivery.failed", "webhook.disabled", "webhook.recovered"];

fn event_type(news: News) -> &'static str {
    TYPES[news as usize]
}

pub struct Alert<'a> {
    pub cause: &'a Outcome,
    /// Why the webhook is to be disabled. The alert stands only if that is then done.
    pub disables: Option<String>,
    pub news: News,
    /// When the first event that it concerns was accepted, at the earliest.
    pub since: Time,
    details: Value,
}

impl Alert<'_> {
    /// An alert's own failure raises none, or one dead receiver would feed itself for ever.
    pub fn into_event(self) -> Option<NewEvent> {
        let Outcome { job, webhook_id, attempt, .. } = self.cause;
        if &*job.merchant_id == OPERATOR {
            return None;
        }
        // Alerts go on to pagers and chats, and outlast an event's erasure. A query may hold a token, and the path of a
        // `callbackUrl` is the event's own.
        let url = match url::Url::parse(&attempt.url).ok().filter(|_| job.callback_url.is_some()) {
            Some(url) => url.origin().ascii_serialization(),
            None => attempt.url.split('?').next().unwrap_or_default().to_owned(),
        };
        let mut data = json!({"merchantId": job.merchant_id, "webhookId": webhook_id, "url": url});
        if let (Some(data), Value::Object(details)) = (data.as_object_mut(), self.details) {
            data.extend(details);
        }
        let content = Content::new(OPERATOR, event_type(self.news), data.to_string().into());
        // A webhook's health is news for the live side, whatever the webhook's mode.
        let livemode = job.livemode || self.news != News::Failed;
        let content = Content { livemode, ordering_key: Some(webhook_id.to_string().into()), ..content };
        Some(NewEvent { id: None, idempotency_key: None, reference_hashes: Vec::new(), content })
    }
}

/// Brings `troubles`, by webhook number, up to date with the outcomes.
pub fn review<'a>(
    policy: HealthPolicy,
    outcomes: &[&'a Outcome],
    troubles: &mut HashMap<i64, Trouble>,
) -> Vec<Alert<'a>> {
    let (mut alerts, mut disabled) = (Vec::new(), Vec::new());
    for &cause in outcomes.iter().filter(|outcome| !outcome.job.test) {
        let Outcome { job, attempt, verdict, .. } = cause;
        let accepted = id::time_of(job.event_uid);
        let alert = |news, details| Alert { cause, disables: None, news, since: accepted, details };
        let error = || attempt.plain_error();
        let gave_up = matches!(verdict, Verdict::Failed | Verdict::Gone);
        if gave_up {
            let details = json!({
                "deliveryId": job.id, "eventId": job.event_id, "eventType": job.event_type,
                "attempts": attempt.number, "error": error(),
            });
            alerts.push(alert(News::Failed, details));
        }
        if !cause.shows_health {
            continue;
        }
        let earlier = troubles.remove(&job.webhook_number);
        let was_failing = earlier.is_some_and(|trouble| trouble.failing);
        if *verdict == Verdict::Succeeded {
            alerts.extend(was_failing.then(|| alert(News::Recovered, Value::Null)));
            continue;
        }
        let trouble = policy.after_failure(earlier, attempt.attempted_at, cause.waited, gave_up);
        troubles.insert(job.webhook_number, trouble);
        if trouble.failing && !was_failing {
            let details = json!({"since": trouble.first_failure_at, "error": error()});
            let since = accepted.min(trouble.first_failure_at - QUEUEING);
            alerts.push(Alert { since, ..alert(News::Failing, details) });
        }
        let reason = match verdict {
            Verdict::Gone => "The receiver answered 410 Gone.".to_owned(),
            _ if policy.disables(trouble) => {
                format!("Every attempt since {} has failed.", trouble.first_failure_at)
            }
            _ => continue,
        };
        if !disabled.contains(&job.webhook_number) {
            disabled.push(job.webhook_number);
            let details = json!({"reason": reason, "error": error()});
            alerts.push(Alert { disables: Some(reason), ..alert(News::Disabled, details) });
        }
    }
    alerts
}
