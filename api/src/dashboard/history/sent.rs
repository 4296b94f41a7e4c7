//! The request that an attempt sent, as the page shows it.

use std::time::Duration;

use payhook_shared::webhook::{MASK, Webhook};

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::code::Code;
use crate::dashboard::parts::format;
use crate::ops::history::request::{Origin, Request};
use crate::problem::Result;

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
    pub async fn of(visit: &Visit, origin: Origin<'_>) -> Result<Option<Sent>> {
        let Some(request) = origin.request(&visit.app, &visit.caller).await? else { return Ok(None) };
        let Request { method, headers, shows_signature, content } = request;
        let headers = Vec::from_iter(headers.iter().map(|(name, value)| (name.as_str(), value.as_str())));
        let masks_in_data = origin.event.map_or(0, |event| event.content.data.matches(MASK).count());
        let content = content.map(|content| Content {
            curl_caveats: caveats(origin.webhook, content.is_timed, visit.now.since(origin.attempt.attempted_at)),
            body: Code::exact(&content.body),
            curl: shows_signature.then(|| Code::exact(&curl(&method, &content.url, &headers, &content.body))),
            url: content.url,
            signed: content.signed_text.map(|text| Signed {
                text: Code::exact(&text),
                size: format::count_of(text.len() as i64, "byte", "bytes"),
                holds_mask: text.matches(MASK).count() > masks_in_data,
                method: content.protocol,
            }),
        });
        let has_masked_headers = headers.iter().any(|(_, value)| *value == MASK);
        Ok(Some(Sent { method, headers: Code::headers(&headers), has_masked_headers, content }))
    }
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
