//! One delivery: why it failed, what was sent and answered, and what comes next.

use crate::ops::history::request::Origin;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::delivery::{Attempt, Delivery, SignedWith, WaitingFor};

use payhook_shared::page::Cursor;
use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;

use super::advice;
use super::sent::Sent;
use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::code::Code;
use crate::dashboard::parts::response::page;
use crate::dashboard::parts::{assets, fields, format};
use crate::ops::events;
use crate::ops::history::deliveries;

use crate::ops::Action;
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
    is_erased: bool,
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

    fn was_signed(&self) -> bool {
        self.sent.as_ref().and_then(|sent| sent.content.as_ref().ok()).is_none_or(|content| content.signed.is_some())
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

    fn response_headers(&self, attempt: &Attempt) -> Option<Code> {
        let headers = attempt.notes.response_headers.as_ref().filter(|headers| !headers.is_empty())?;
        Some(Code::headers(&Vec::from_iter(headers.iter().map(|(name, value)| (name.as_str(), value.as_str())))))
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
    let event = events::of_delivery(app, caller, &delivery).await?;
    let attempts = deliveries::attempts(app, caller, &id, visit.paging()?).await?;
    let wanted = visit.query.number("attempt")?;
    let shown = attempts.data.iter().find(|attempt| Some(attempt.number) == wanted).or(attempts.data.first());
    let provider = app.providers().get(&webhook.settings.provider);
    let retries = provider.filter(|_| !event.as_ref().is_some_and(|event| event.test));
    let mut upcoming =
        upcoming(&delivery, retries.map_or(&[], |provider| webhook.settings.schedule(provider)), visit.now);
    let beyond = upcoming.split_off(UPCOMING_SHOWN.min(upcoming.len()));
    let sent = match shown {
        Some(attempt) => {
            Sent::of(&visit, Origin { webhook: &webhook, delivery: &delivery, event: event.as_ref(), attempt }).await?
        }
        None => None,
    };
    let delivery = DeliveryPage {
        visit: &visit,
        delivery: &delivery,
        webhook: &webhook,
        attempts: &attempts.data,
        next_cursor: attempts.next_cursor,
        shown,
        sent,
        is_erased: event.as_ref().is_none_or(|event| event.content.erased),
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
