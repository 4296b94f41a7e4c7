//! The request that an attempt sent. Its headers are stored. Its body and signed text are built again, and shown only
//! if they have the fingerprint that was taken when it was sent.

use std::slice;
use std::sync::Arc;

use payhook_shared::delivery::{Attempt, Delivery};
use payhook_shared::event::Event;
use payhook_shared::key::Scope;
use payhook_shared::page::Paging;
use payhook_shared::provider::{Message, Provider, Recipient};
use payhook_shared::script::Shape;
use payhook_shared::webhook::{MASK, Webhook};
use uuid::Uuid;

use super::deliveries;
use crate::ops::{Action, App, Caller, events};
use crate::problem::{Problem, Result};

pub struct Request {
    pub method: String,
    pub headers: Vec<(String, String)>,
    /// A signed request can be sent again by whoever holds it, which is more than reading.
    pub shows_signature: bool,
    /// Or else why it cannot be shown.
    pub content: Result<Content, String>,
}

pub struct Content {
    /// With what the protocol adds to the query.
    pub url: String,
    pub body: String,
    pub signed_text: Option<String>,
    /// The signed text has the attempt's time in it.
    pub is_timed: bool,
    /// The provider's description.
    pub protocol: String,
}

/// What a request was made from, as the caller is shown it.
pub struct Origin<'a> {
    pub webhook: &'a Webhook,
    pub delivery: &'a Delivery,
    pub event: Option<&'a Event>,
    pub attempt: &'a Attempt,
}

pub async fn find(app: &App, caller: &Caller, id: &str, number: &str) -> Result<Request> {
    let (delivery, missing) =
        (deliveries::find(app, caller, Action::Read, id).await?, || Problem::not_found("attempt"));
    let number: u32 = number.trim().parse().map_err(|_| missing())?;
    let paging = Paging { limit: 1, cursor: Some(Uuid::from_u128(u128::from(number) + 1).into()) };
    let attempt = deliveries::attempts(app, caller, id, paging).await?.data.pop();
    let attempt = attempt.filter(|attempt| attempt.number == number).ok_or_else(missing)?;
    let webhook = deliveries::webhooks(app, caller, slice::from_ref(&delivery)).await?.pop().ok_or_else(missing)?;
    let event = events::of_delivery(app, caller, &delivery).await?;
    if event.as_ref().is_none_or(|event| event.content.erased) {
        return Err(Problem::conflict("the request cannot be shown: its event has been erased"));
    }
    let origin = Origin { webhook: &webhook, delivery: &delivery, event: event.as_ref(), attempt: &attempt };
    origin
        .request(app, caller)
        .await?
        .ok_or_else(|| missing().saying("this attempt got no further than building its request"))
}

impl Origin<'_> {
    /// `None` if the attempt got no further than building its request.
    pub async fn request(&self, app: &App, caller: &Caller) -> Result<Option<Request>> {
        let Some(stored) = &self.attempt.request else { return Ok(None) };
        let shows_signature = caller.sees_secrets() && caller.mode.covers(self.webhook.settings.mode);
        let (present, earlier) =
            (app.providers().get(&self.attempt.provider).map(|provider| &**provider), &mut Vec::new());
        let (mut speaker, mut content) = (present, Err("its event has been erased".to_owned()));
        let mut is_redacted = false;
        if let Some(event) = self.event.filter(|event| !event.content.erased) {
            let mut whole = event.content.data.clone();
            if caller.redaction(app).is_some() {
                whole =
                    events::find_whole(app, caller, Some(&self.delivery.merchant_id), &event.id).await?.content.data;
            }
            is_redacted = whole != event.content.data;
            let is_shaped = self.attempt.notes.api_version.is_some() || self.attempt.notes.transformed;
            let data = match is_shaped {
                // A script may have put a redacted value anywhere.
                true if is_redacted => None,
                true => self.shaped(app, event).await?.map(|shaped| (shaped.clone(), shaped)),
                false => Some((event.content.data.clone(), whole)),
            };
            let rebuild = |provider| {
                let (shown, whole) = data.as_ref()?;
                Some((provider, self.content(provider, self.message(event, shown), whole, shows_signature)?))
            };
            let mut found = present.into_iter().flat_map(Provider::with_base).find_map(rebuild);
            if found.is_none() {
                *earlier = caller.store(app).earlier_providers(self.attempt).await?;
                found = earlier.iter().find_map(rebuild);
            }
            speaker = found.as_ref().map(|(provider, _)| *provider).or(present);
            content = found.map(|(_, content)| content).ok_or_else(|| match present {
                Some(_) if is_redacted => "it cannot be made without the values that your role may not see".to_owned(),
                Some(_) if is_shaped => {
                    "its transformation has changed since, or a script gives another result each time".to_owned()
                }
                Some(_) => format!("the provider `{}` or the event has changed since", self.attempt.provider),
                None => format!("the provider `{}` is not installed", self.attempt.provider),
            });
        }
        let headers = stored.headers.lines().filter_map(|line| line.split_once(": ")).map(|(name, value)| {
            let is_telling =
                |provider: &Provider| is_redacted && (content.is_err() || provider.puts_data_in_header(name));
            let is_plain = matches!(name, "Accept" | "Webhook-Livemode" | "Webhook-On-Behalf-Of")
                || (name == "Content-Length" && !is_redacted)
                || speaker.is_some_and(|provider| provider.sets_unsigned_header(name) && !is_telling(provider));
            (name.to_owned(), if shows_signature || is_plain { value } else { MASK }.to_owned())
        });
        let method = speaker.map_or("POST".to_owned(), |provider| provider.method().to_string());
        let headers = headers.collect();
        Ok(Some(Request { method, headers, shows_signature, content }))
    }

    /// What the attempt's scripts make of the event. The transformation is the webhook's present one.
    async fn shaped(&self, app: &App, event: &Event) -> Result<Option<Arc<str>>> {
        let (notes, mut version, mut stored) = (&self.attempt.notes, None, None);
        if let Some(name) = &notes.api_version {
            version = app.store.api_version(name, notes.api_version_revision).await?;
        }
        if notes.transformed && app.config.sending.merchant_scripts {
            stored = app.store.webhooks_by_id(&Scope::All, [self.webhook.id]).await?.pop();
        }
        let transformation = stored.as_ref().and_then(|webhook| webhook.settings.transformation.as_deref());
        Ok(match app.store.shape(&self.message(event, &event.content.data), version.as_ref(), transformation).await? {
            Shape::Data(data) => Some(data),
            _ => None,
        })
    }

    fn message<'a>(&'a self, event: &'a Event, data: &'a str) -> Message<'a> {
        let Origin { delivery, attempt, .. } = self;
        Message {
            merchant_id: &delivery.merchant_id,
            event_id: &event.id,
            event_type: &event.content.event_type,
            created_ms: event.content.occurred_at.unwrap_or(event.created_at()).0,
            livemode: event.content.livemode,
            data,
            test: event.test,
            webhook_id: delivery.webhook_id,
            delivery_id: delivery.id,
            failed_attempts: attempt.number.saturating_sub(1),
            now_ms: attempt.attempted_at.0,
            api_version: attempt.notes.api_version.as_deref(),
            on_behalf_of: delivery.on_behalf_of.as_deref(),
            ordering_key: event.content.ordering_key.as_deref(),
        }
    }

    /// `whole` is the message's data with nothing masked.
    fn content(
        &self,
        provider: &Provider,
        message: Message<'_>,
        whole: &str,
        shows_signature: bool,
    ) -> Option<Content> {
        let (Origin { webhook, attempt, .. }, stored) = (self, self.attempt.request.as_ref()?);
        let to = Recipient { url: &attempt.url, values: &webhook.settings.secrets.values };
        let exact = provider.rebuild_for(&Message { data: whole, ..message }, to, &stored.signature).ok();
        let exact = exact.filter(|rebuilt| rebuilt.fingerprint == stored.fingerprint)?;
        let masked = |now_ms| provider.rebuild_for(&Message { now_ms, ..message }, to, MASK).ok();
        let (masked, a_day_later) = (masked(message.now_ms)?, masked(message.now_ms + 86_400_000));
        let is_timed = a_day_later.and_then(|later| later.signed_text) != masked.signed_text;
        let shown = if shows_signature { exact } else { masked };
        Some(Content {
            url: shown.url.unwrap_or_else(|| attempt.url.clone()),
            body: shown.body,
            signed_text: shown.signed_text,
            is_timed,
            protocol: provider.description().to_owned(),
        })
    }
}
