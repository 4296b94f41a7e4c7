//! One delivery: why it failed, what was sent and answered, and what comes next.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::delivery::{Attempt, Delivery, ErrorKind, SignedWith, WaitingFor};
use payhook_shared::page::Cursor;
use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;

use super::code::Code;
use super::sent::Sent;
use super::visit::Visit;
use super::{assets, events, fields, format, page};
use crate::ops::Action;
use crate::ops::deliveries;
use crate::ops::webhooks::actions::{self, RetryInput};
use crate::problem::{Problem, Result};

/// Later attempts are summed up in one line.
const UPCOMING_SHOWN: usize = 3;

#[derive(Template)]
#[template(path = "delivery.html")]
struct DeliveryPage<'a> {
    visit: &'a Visit,
    delivery: &'a Delivery,
    webhook: &'a Webhook,
    /// Newest first.
    attempts: &'a [Attempt],
    next_cursor: Option<Cursor>,
    shown: Option<&'a Attempt>,
    sent: Option<Sent>,
    /// Soonest first.
    upcoming: Vec<Upcoming>,
    /// How many follow the `upcoming`, and when the last would be.
    beyond: Option<(usize, Time)>,
}

struct Upcoming {
    number: u32,
    at: Time,
    is_next: bool,
}

impl DeliveryPage<'_> {
    fn is_shown(&self, attempt: &Attempt) -> bool {
        self.shown.is_some_and(|shown| shown.number == attempt.number)
    }

    fn link_to(&self, attempt: &Attempt) -> String {
        let number = attempt.number.to_string();
        let kept = ["merchantId", "cursor"].map(|name| (name, self.visit.query.text(name)));
        fields::link(&self.visit.path, kept.into_iter().chain([("attempt", number.as_str())]))
    }

    fn is_held(&self) -> bool {
        !matches!(
            self.delivery.waiting_for,
            None | Some(WaitingFor::Schedule | WaitingFor::RetryAfter | WaitingFor::RateLimit)
        )
    }

    fn has_webhook_page(&self) -> bool {
        !self.webhook.deleted
            && !self.webhook.settings.hidden
            && self.visit.caller.mode.covers(self.webhook.settings.mode)
    }

    /// Which secret signed the attempt.
    fn signer(&self, attempt: &Attempt) -> Option<String> {
        let signer = match attempt.signed_with? {
            SignedWith::Current => "the newest secret of its time",
            SignedWith::Previous => "the old secret alone, as a rotation's overlap was running",
            SignedWith::Both => "both the old and the new secret, as a rotation's overlap was running",
        };
        let is_outdated = self.webhook.settings.secrets.changed_at > Some(attempt.attempted_at);
        Some(format!("Signed with {signer}.{}", if is_outdated { " The secret has been replaced since." } else { "" }))
    }
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, .. } = &visit;
    let delivery = deliveries::find(app, caller, Action::Read, &id).await?;
    let webhook = deliveries::webhooks(app, caller, std::slice::from_ref(&delivery)).await?.pop();
    let webhook = webhook.ok_or_else(|| Problem::not_found("delivery"))?;
    let event = events::of_delivery(&visit, &delivery).await?;
    let attempts = deliveries::attempts(app, caller, &id, visit.paging()?).await?;
    let wanted = visit.query.number("attempt")?;
    let shown = attempts.data.iter().find(|attempt| Some(attempt.number) == wanted).or(attempts.data.first());
    let provider = app.providers().get(&webhook.settings.provider);
    let retries = provider.filter(|_| !event.as_ref().is_some_and(|event| event.test));
    let mut upcoming =
        upcoming(&delivery, retries.map_or(&[], |provider| webhook.settings.schedule(provider)), visit.now);
    let beyond = upcoming.split_off(UPCOMING_SHOWN.min(upcoming.len()));
    let delivery = DeliveryPage {
        visit: &visit,
        delivery: &delivery,
        webhook: &webhook,
        attempts: &attempts.data,
        next_cursor: attempts.next_cursor,
        shown,
        sent: shown.and_then(|attempt| Sent::of(&visit, &webhook, &delivery, event.as_ref(), attempt)),
        upcoming,
        beyond: beyond.last().map(|last| (beyond.len(), last.at)),
    };
    page(&delivery, None)
}

/// The attempts that follow if each fails at once. Only the first has a fixed time.
fn upcoming(delivery: &Delivery, schedule: &[u32], now: Time) -> Vec<Upcoming> {
    if !delivery.status.is_waiting() {
        return Vec::new();
    }
    let mut at = delivery.next_attempt_at.unwrap_or(now).max(now);
    let waits = [&0].into_iter().chain(schedule.iter().skip(delivery.step as usize));
    let attempts = waits.zip(delivery.attempts + 1..).map(|(wait, number)| {
        at = at + Duration::from_secs((*wait).into());
        Upcoming { number, at, is_next: number == delivery.attempts + 1 }
    });
    attempts.collect()
}

/// What a delivery waits for, in a few words and in a sentence.
pub fn waiting_for(reason: &WaitingFor) -> (&'static str, &'static str) {
    match reason {
        WaitingFor::Schedule => ("Scheduled", "It waits for the time of its next attempt."),
        WaitingFor::Order => ("Waits for its turn", "It waits for an earlier event with the same ordering key."),
        WaitingFor::Paused => ("Held: paused", "The webhook is paused, so this delivery is held until it is resumed."),
        WaitingFor::Disabled => {
            ("Held: disabled", "The webhook is disabled, so this delivery is held until it is resumed.")
        }
        WaitingFor::RateLimit => ("Waits for the rate limit", "It waits for its turn under the webhook's rate limit."),
        WaitingFor::RetryAfter => {
            ("Waits for Retry-After", "Your server asked, with Retry-After, for nothing to be sent for now.")
        }
        WaitingFor::Provider => {
            ("Held: no provider", "The webhook's provider is not installed. The operator must add its file.")
        }
        WaitingFor::Operator => {
            ("Held by the operator", "Sending has stopped on the operator's side. Waiting uses no attempt.")
        }
    }
}

/// What to try, beside the cause.
pub fn advice(delivery: &Delivery) -> &'static str {
    match (delivery.error_kind, delivery.response_status) {
        (None, _) => "",
        (Some(ErrorKind::Dns), _) => "Check the host name in the URL, and that public DNS has a record for it.",
        (Some(ErrorKind::Connect), _) => "Check that your server is up, and that no firewall keeps these requests out.",
        (Some(ErrorKind::Tls), _) => "Check your server's certificate, and that it sends the whole chain.",
        (Some(ErrorKind::Timeout), _) => {
            "Answer first and do slow work afterwards, or give the webhook a longer timeout."
        }
        (Some(ErrorKind::Blocked), _) => "Change the webhook's URL to one that can be reached from the internet.",
        (Some(ErrorKind::Render), _) => {
            "Nothing was sent. The event's data or the webhook's settings must change first."
        }
        (Some(ErrorKind::Body), _) => "Your server got the event. Make it answer with that body and nothing else.",
        (Some(ErrorKind::Status), Some(300..400)) => {
            "Change the webhook's URL to the one that your server redirects to."
        }
        (Some(ErrorKind::Status), Some(400 | 401 | 403)) => {
            "This often means that your signature check failed. Compare the signed text with what your code signs, \
             and check that your server has the webhook's present secret."
        }
        (Some(ErrorKind::Status), Some(404 | 405 | 410)) => "Check the path in the URL, and that it accepts POST.",
        (Some(ErrorKind::Status), Some(429)) => "Give the webhook a rate limit that your server can take.",
        (Some(ErrorKind::Status), _) => "Read the response, and your server's log at the time of the attempt.",
    }
}

pub async fn retry(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, .. } = &visit;
    let delivery = deliveries::find(app, caller, Action::Resend, &id).await?;
    let input = RetryInput { delivery_id: Some(delivery.id), ..RetryInput::default() };
    actions::retry(app, caller, &delivery.webhook_id.to_string(), input).await?;
    Ok(visit.finish(&format!("/deliveries/{}", delivery.id), "queued"))
}

pub async fn cancel(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let delivery = deliveries::cancel(&visit.app, &visit.caller, &id).await?;
    Ok(visit.finish(&format!("/deliveries/{}", delivery.id), "cancelled"))
}
