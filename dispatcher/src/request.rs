//! Builds the request of one attempt.

use payhook_shared::trace::TraceParent;
use std::sync::Arc;

use http::Method;
use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue, USER_AGENT};
use payhook_shared::delivery::{SentRequest, SignedWith};
use payhook_shared::id;
use payhook_shared::provider::{KeyPair, Keys, Message, Recipient};
use payhook_shared::store::DueDelivery;
use payhook_shared::time::Time;
use payhook_shared::webhook::MASK;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::http::{Endpoint, Request};
use crate::target::Target;

const LIVEMODE: HeaderName = HeaderName::from_static("webhook-livemode");
const ON_BEHALF_OF: HeaderName = HeaderName::from_static("webhook-on-behalf-of");

pub struct Built {
    pub request: Request,
    pub kept: SentRequest,
    pub signed_with: Option<SignedWith>,
    /// As in `Rendered`.
    pub answer: Option<(String, String)>,
    pub hidden: Vec<String>,
}

impl Built {
    /// A header of this name that the webhook or its provider sets stays.
    pub fn propagate(&mut self, parent: TraceParent) {
        if let Ok(value) = HeaderValue::try_from(parent.to_string()) {
            self.request.headers.entry("traceparent").or_insert(value);
            self.kept.headers = describe(&self.request.headers);
        }
    }
}

/// The headers that mark test data, and a child's event.
pub fn marks(message: &Message<'_>) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let child = message.on_behalf_of.and_then(|id| utf8_percent_encode(id, ESCAPED).to_string().try_into().ok());
    let test = (!message.livemode).then_some((LIVEMODE, HeaderValue::from_static("false")));
    test.into_iter().chain(child.map(|id| (ON_BEHALF_OF, id)))
}

pub fn message<'a>(target: &'a Target, delivery: &'a DueDelivery, data: &'a str, now: Time) -> Message<'a> {
    Message {
        merchant_id: &delivery.merchant_id,
        event_id: &delivery.event_id,
        event_type: &delivery.event_type,
        created_ms: delivery.occurred_at.unwrap_or_else(|| id::time_of(delivery.event_uid)).0,
        livemode: delivery.livemode,
        data,
        test: delivery.test,
        webhook_id: target.webhook.id,
        delivery_id: delivery.id,
        failed_attempts: delivery.attempts,
        now_ms: now.0,
        api_version: target.settings().api_version.as_deref(),
        on_behalf_of: delivery.on_behalf_of.as_deref(),
        ordering_key: delivery.ordering_key.as_deref(),
    }
}

pub fn build(
    target: &Target,
    delivery: &DueDelivery,
    data: &str,
    pairs: &[KeyPair],
    now: Time,
) -> Result<Built, String> {
    let (prepared, settings) = (target.prepared.as_ref().map_err(Clone::clone)?, target.settings());
    let message = message(target, delivery, data, now);
    let (old_keys, callback_url) = (prepared.old_keys(now), delivery.callback_url.as_deref());
    let to = Recipient { url: callback_url.unwrap_or(&settings.url), values: &settings.secrets.values };
    let keys = Keys { current: &prepared.key, old: &old_keys, pairs };
    let rendered = target.provider.render_for(&message, to, keys).map_err(|error| error.to_string())?;
    let signed_with = rendered.signed.then_some(match old_keys.is_empty() {
        true => SignedWith::Current,
        false if target.provider.has_room_for_signatures() => SignedWith::Both,
        false => SignedWith::Previous,
    });
    let endpoint = (rendered.url.as_deref().or(callback_url))
        .map_or_else(|| Ok(prepared.endpoint.clone()), |url| Endpoint::parse(url).map(Arc::new))
        .map_err(|error| format!("`callbackUrl`: {error}"))?;
    let mut headers = HeaderMap::with_capacity(rendered.headers.len() + prepared.headers.len() + 4);
    // The webhook's own headers, credentials and certificate never go to another origin.
    let is_own_origin = endpoint.origin == prepared.endpoint.origin;
    if is_own_origin {
        headers.extend(prepared.headers.iter().cloned());
    }
    for (name, value) in rendered.headers {
        if name != USER_AGENT || !headers.contains_key(USER_AGENT) {
            headers.insert(name, value);
        }
    }
    marks(&message).for_each(|(name, value)| drop(headers.insert(name, value)));
    headers.entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    // With no word on it, a server may compress the answer that says whether it took the event.
    headers.entry(ACCEPT_ENCODING).or_insert(HeaderValue::from_static("identity"));
    let method = target.provider.method();
    if method != Method::GET {
        headers.insert(CONTENT_LENGTH, rendered.body.len().into());
    }
    let kept =
        SentRequest { headers: describe(&headers), signature: rendered.signature, fingerprint: rendered.fingerprint };
    let request = Request {
        method,
        endpoint,
        merchant_id: delivery.merchant_id.clone(),
        headers,
        body: rendered.body.into(),
        timeout: target.timeout(),
        identity: prepared.identity.clone().filter(|_| is_own_origin),
        speaks_for_operator: delivery.livemode && settings.script().is_none(),
        trust: prepared.trust.clone(),
        answer_bytes: None,
    };
    Ok(Built { request, kept, signed_with, answer: rendered.answer, hidden: rendered.hidden })
}

/// The headers as they go over HTTP/1.1, with secret values masked.
fn describe(headers: &HeaderMap) -> String {
    let mut lines = String::with_capacity(320);
    for (name, value) in headers {
        let mut word_starts = true;
        for letter in name.as_str().chars() {
            lines.push(if word_starts { letter.to_ascii_uppercase() } else { letter });
            word_starts = letter == '-';
        }
        let value = if value.is_sensitive() { MASK.into() } else { String::from_utf8_lossy(value.as_bytes()) };
        lines.extend([": ", &value, "\n"]);
    }
    lines
}
