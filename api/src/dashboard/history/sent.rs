//! The request that an attempt sent. Its headers are stored. Its body and signed text are built again, and shown only
//! if they have the fingerprint that was taken when it was sent.

use std::time::Duration;

use payhook_shared::delivery::{Attempt, Delivery, SentRequest};
use payhook_shared::event::Event;
use payhook_shared::provider::{Message, Provider, Rebuilt, Recipient};
use payhook_shared::webhook::{MASK, Webhook};

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::code::Code;
use crate::dashboard::parts::format;

const USUAL_TOLERANCE: Duration = Duration::from_secs(300);

pub struct Sent {
    pub method: String,
    pub headers: Code,
    pub has_masked_headers: bool,
    /// Or else why it cannot be shown.
    pub content: Result<Content, String>,
}

pub struct Content {
    /// With what the protocol adds to the query.
    pub url: String,
    pub body: Code,
    pub signed: Option<Signed>,
    /// `None` for a role that may not see the signature.
    pub curl: Option<Code>,
    /// Why the command may be refused where the request was not.
    pub curl_caveats: Vec<&'static str>,
}

pub struct Signed {
    pub text: Code,
    pub size: String,
    pub holds_mask: bool,
    pub method: String,
}

impl Sent {
    /// `None` if the attempt got no further than building its request.
    pub fn of(
        visit: &Visit,
        webhook: &Webhook,
        delivery: &Delivery,
        event: Option<&Event>,
        attempt: &Attempt,
    ) -> Option<Sent> {
        let request = attempt.request.as_ref()?;
        let provider = visit.app.providers().get(&attempt.provider);
        let method = provider.map_or("POST".to_owned(), |provider| provider.method().to_string());
        // A signed request can be sent again by whoever holds it, which is more than reading.
        let shows_signature = visit.may_manage_webhook(webhook);
        let headers = request.headers.lines().filter_map(|line| line.split_once(": ")).map(|(name, value)| {
            let is_plain = matches!(name, "Accept" | "Content-Length" | "Webhook-Livemode")
                || provider.is_some_and(|provider| provider.sets_unsigned_header(name));
            (name, if shows_signature || is_plain { value } else { MASK })
        });
        let headers: Vec<(&str, &str)> = headers.collect();
        let content = match (event.filter(|event| !event.content.erased), provider) {
            (None, _) => Err("its event has been erased".to_owned()),
            (_, None) => Err(format!("the provider `{}` is not installed", attempt.provider)),
            (Some(event), Some(provider)) => {
                let message = message(delivery, event, attempt);
                let changed = || format!("the provider `{}` or the event has changed since", attempt.provider);
                let to = Recipient { url: &attempt.url, values: &webhook.settings.secrets.values };
                let rebuilt =
                    provider.with_base().find_map(|provider| rebuild(provider, &message, to, request, shows_signature));
                rebuilt.ok_or_else(changed).map(|rebuilt| {
                    let url = rebuilt.url.unwrap_or_else(|| attempt.url.clone());
                    let signed_at =
                        |now_ms| provider.rebuild_for(&Message { now_ms, ..message }, to, MASK).ok()?.signed_text;
                    let is_timed = signed_at(message.now_ms) != signed_at(message.now_ms + 86_400_000);
                    Content {
                        curl_caveats: caveats(webhook, is_timed, visit.now.since(attempt.attempted_at)),
                        body: Code::exact(&rebuilt.body),
                        curl: shows_signature.then(|| Code::exact(&curl(&method, &url, &headers, &rebuilt.body))),
                        url,
                        signed: rebuilt.signed_text.map(|text| Signed {
                            text: Code::exact(&text),
                            size: format::count_of(text.len() as i64, "byte", "bytes"),
                            holds_mask: text.matches(MASK).count() > event.content.data.matches(MASK).count(),
                            method: provider.description().to_owned(),
                        }),
                    }
                })
            }
        };
        let has_masked_headers = headers.iter().any(|(_, value)| *value == MASK);
        Some(Sent { method, headers: Code::headers(&headers), has_masked_headers, content })
    }
}

fn message<'a>(delivery: &Delivery, event: &'a Event, attempt: &Attempt) -> Message<'a> {
    Message {
        event_id: &event.id,
        event_type: &event.content.event_type,
        created_ms: event.created_at().0,
        livemode: event.content.livemode,
        data: &event.content.data,
        test: event.test,
        webhook_id: delivery.webhook_id,
        delivery_id: delivery.id,
        failed_attempts: attempt.number.saturating_sub(1),
        now_ms: attempt.attempted_at.0,
    }
}

fn rebuild(
    provider: &Provider,
    message: &Message<'_>,
    to: Recipient<'_>,
    request: &SentRequest,
    shows_signature: bool,
) -> Option<Rebuilt> {
    let rebuilt = provider.rebuild_for(message, to, &request.signature).ok();
    let rebuilt = rebuilt.filter(|rebuilt| rebuilt.fingerprint == request.fingerprint)?;
    if shows_signature { Some(rebuilt) } else { provider.rebuild_for(message, to, MASK).ok() }
}

fn caveats(webhook: &Webhook, is_timed: bool, age: Duration) -> Vec<&'static str> {
    let (secrets, is_old) = (&webhook.settings.secrets, age > USUAL_TOLERANCE);
    let caveats = [
        (
            is_timed && is_old,
            "Its signed timestamp has expired: most receivers refuse one after five minutes. Send the event again for a new one.",
        ),
        (is_timed && !is_old, "Its signed timestamp expires: most receivers refuse one after five minutes."),
        (
            secrets.auth.is_some(),
            "It lacks the OAuth2 token, which is not stored: give `Authorization` one of your own.",
        ),
        (secrets.client_certificate.is_some(), "It lacks the client certificate: add `--cert` and `--key`."),
    ];
    caveats.into_iter().filter(|(holds, _)| *holds).map(|(_, text)| text).collect()
}

/// For a POSIX shell.
fn curl(method: &str, url: &str, headers: &[(&str, &str)], body: &str) -> String {
    let quote = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
    let mut lines = vec![format!("curl --include --globoff {}", quote(url))];
    for (name, value) in headers.iter().filter(|(name, _)| *name != "Content-Length") {
        let header = if value.is_empty() { format!("{name};") } else { format!("{name}: {value}") };
        lines.push(format!("-H {}", quote(&header)));
    }
    match method {
        "GET" => return lines.join(" \\\n  "),
        "POST" => {}
        _ => lines.push(format!("-X {method}")),
    }
    // Piped, as a large body would not fit in a program's argument.
    lines.push("--data-binary @-".to_owned());
    format!("printf %s {} |\n{}", quote(body), lines.join(" \\\n  "))
}
