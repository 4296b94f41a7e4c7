//! Whether a receiver's answer counts as success, and what is kept of it.

use http::HeaderMap;
use indexmap::IndexMap;
use payhook_shared::delivery::{Attempt, ErrorKind};
use payhook_shared::mask::{self, MASK};
use payhook_shared::provider::{Provider, Rejection};

use crate::http::{Failure, Response};
use crate::target::Target;

const HEADER_BYTES: usize = 4096;
const VALUE_LENGTH: usize = 512;

/// A header with one of these in its name may hold a credential.
const SENSITIVE: [&str; 7] = ["cookie", "authorization", "token", "secret", "session", "api-key", "apikey"];

/// What a request held that its answer may repeat.
#[derive(Clone, Copy)]
pub struct Hidden<'a> {
    pub of_webhook: &'a [String],
    pub of_request: &'a [String],
}

impl Hidden<'_> {
    pub fn mask(self, text: String, is_cut: bool) -> String {
        mask::credentials(text, self.of_webhook.iter().chain(self.of_request), is_cut)
    }
}

/// Writes the result into the attempt, and gives its `Retry-After`. `wanted` and `of_request` are as in `Built`.
pub fn judge(
    target: &Target,
    attempt: &mut Attempt,
    result: Result<Response, Failure>,
    wanted: Option<&(String, String)>,
    of_request: &[String],
) -> Option<String> {
    let of_webhook = target.prepared.as_ref().map_or(&[][..], |prepared| &prepared.credentials);
    let (hidden, mut retry_after) = (Hidden { of_webhook, of_request }, None);
    let failure = result.and_then(|mut response| {
        attempt.response_status = Some(response.status);
        attempt.response_body = Some(hidden.mask(response.text(), response.is_truncated));
        attempt.notes.response_truncated = response.is_truncated;
        response.location = response.location.map(|location| hidden.mask(location, true));
        retry_after = response.retry_after.take();
        let headers = std::mem::take(&mut response.headers);
        let verdict = by_provider(&target.provider, response, wanted);
        attempt.notes.response_headers = verdict.is_err().then(|| kept_headers(&headers, hidden));
        verdict
    });
    (attempt.error_kind, attempt.error) = failure.err().map(|it| (it.kind, hidden.mask(it.message, false))).unzip();
    retry_after
}

fn by_provider(provider: &Provider, response: Response, answer: Option<&(String, String)>) -> Result<(), Failure> {
    let status = response.status;
    match (provider.judge_answer(status, &response.body, answer), response.cut_short) {
        // A receiver that has said yes has the event, however slowly the rest of its answer comes.
        (Ok(()), _) => Ok(()),
        (Err(Rejection::Body(_)), Some(cause)) => Err(cause),
        (Err(Rejection::Body(message)), None) => Err(Failure { kind: ErrorKind::Body, message }),
        (Err(Rejection::Status(message)), _) => {
            let redirect = response.location.filter(|_| (300..400).contains(&status));
            let redirect = redirect.map(|to| {
                format!("answered {status}, a redirect to {to}; redirects are not followed, so register the final URL")
            });
            Err(Failure { kind: ErrorKind::Status, message: redirect.unwrap_or(message) })
        }
    }
}

/// Those that fit. The values of a repeated name are joined by commas.
pub fn kept_headers(headers: &HeaderMap, hidden: Hidden<'_>) -> IndexMap<String, String> {
    let mut room = HEADER_BYTES;
    let kept = headers.keys().filter_map(|name| {
        let values = headers.get_all(name).iter().map(|value| {
            let value = String::from_utf8_lossy(value.as_bytes());
            match value.split_once('=') {
                Some((cookie, rest)) if name == "set-cookie" && !cookie.contains(';') && !rest.is_empty() => {
                    format!("{cookie}={MASK}")
                }
                _ if SENSITIVE.iter().any(|word| name.as_str().contains(word)) => MASK.to_owned(),
                _ => hidden.mask(value.into_owned(), false),
            }
        });
        let value: String = Vec::from_iter(values).join(", ").chars().take(VALUE_LENGTH).collect();
        room = room.checked_sub(name.as_str().len() + value.len())?;
        Some((name.to_string(), value))
    });
    kept.collect()
}
