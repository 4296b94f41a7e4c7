//! What a receiver's answer means, and how long to wait after a failure.

use std::time::{Duration, UNIX_EPOCH};

use http::StatusCode;
use serde_json::Value;

use super::definition::Provider;
use super::file::SuccessRule;
use crate::base::{json, text, xml};

const MAX_RETRY_AFTER: Duration = Duration::from_secs(24 * 60 * 60);

/// Why an answer does not count as success, as a sentence for the merchant.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("{0}")]
    Status(String),
    #[error("{0}")]
    Body(String),
}

impl Provider {
    /// What counts as success, in words.
    pub fn success_rule(&self) -> String {
        match self.protocol.success.wanted_body(None) {
            Some(body) => format!("{} and {body}", self.wanted_status()),
            None => self.wanted_status(),
        }
    }

    /// A status and body that count as success.
    pub fn success_answer(&self) -> (u16, &str) {
        let success = &self.protocol.success;
        let status = success.statuses.as_ref().and_then(|statuses| statuses.first().copied());
        (status.unwrap_or(200), &self.usual_answer)
    }

    fn wanted_status(&self) -> String {
        match &self.protocol.success.statuses {
            None => "a 2xx status".to_owned(),
            Some(statuses) => {
                format!("status {}", statuses.iter().map(u16::to_string).collect::<Vec<_>>().join(" or "))
            }
        }
    }

    pub fn judge(&self, status: u16, body: &[u8]) -> Result<(), Rejection> {
        self.judge_answer(status, body, None)
    }

    /// As `judge`, with the request's own `Rendered::answer`.
    pub fn judge_answer(&self, status: u16, body: &[u8], own: Option<&(String, String)>) -> Result<(), Rejection> {
        let success = &self.protocol.success;
        if !success.statuses.as_ref().map_or((200..300).contains(&status), |wanted| wanted.contains(&status)) {
            let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
            let answer = reason.map_or_else(|| status.to_string(), |reason| format!("{status} {reason}"));
            let (title, wanted) = (self.title(), self.wanted_status());
            return Err(Rejection::Status(format!("answered {answer}, but {title} needs {wanted}")));
        }
        match success.wanted_body(own.map(|(_, shown)| shown)) {
            Some(wanted) if !success.accepts(body, own.map(|(real, _)| real)) => {
                Err(Rejection::Body(format!("answered {status}, but {} needs {wanted}", self.title())))
            }
            _ => Ok(()),
        }
    }

    /// Whether this answer to this attempt, counted from 1, ends the retries.
    pub fn gives_up(&self, status: u16, attempt: u32) -> bool {
        let retry = &self.protocol.retry;
        retry.stop_on.contains(&status) && attempt >= retry.stop_after.unwrap_or(1)
    }

    /// The wait after a failed attempt, or `None` when the schedule is used up. `step` counts from 0, and `random` is
    /// in [0, 1). `Retry-After` can lengthen a wait but not shorten it, so a receiver cannot burn its own attempts.
    pub fn next_wait(
        &self,
        schedule: &[u32],
        step: usize,
        retry_after: Option<&str>,
        now_ms: i64,
        random: f64,
    ) -> Option<Duration> {
        let retry = &self.protocol.retry;
        let wait_ms = u64::from(*schedule.get(step)?) * 1000;
        let jitter_ms = ((wait_ms * u64::from(retry.jitter_percent) / 100) as f64 * random.clamp(0.0, 1.0)) as u64;
        Some(Duration::from_millis(wait_ms + jitter_ms).max(self.asked_wait(retry_after, now_ms).unwrap_or_default()))
    }

    /// How long `Retry-After` asks to be left alone, if the protocol obeys it.
    pub fn asked_wait(&self, retry_after: Option<&str>, now_ms: i64) -> Option<Duration> {
        let value = retry_after.filter(|_| self.protocol.retry.obey_retry_after)?;
        Some(asked_wait(value.trim(), now_ms)?.min(MAX_RETRY_AFTER))
    }
}

/// Any one of these will do.
fn choices(wanted: &Value) -> impl Iterator<Item = String> {
    wanted.as_array().map_or(std::slice::from_ref(wanted), Vec::as_slice).iter().map(Value::to_string)
}

impl SuccessRule {
    /// In words, if there is any rule on it.
    fn wanted_body(&self, own: Option<&String>) -> Option<String> {
        if let Some(body) = own.or(self.body.as_ref()) {
            return Some(format!("the body `{body}`"));
        } else if let Some(part) = &self.contains {
            return Some(format!("a body that contains `{part}`"));
        }
        let (format, fields) =
            [("a JSON", &self.json), ("an XML", &self.xml)].into_iter().find(|(_, fields)| !fields.is_empty())?;
        let fields =
            fields.iter().map(|(path, wanted)| format!("`{path}` is {}", Vec::from_iter(choices(wanted)).join(" or ")));
        Some(format!("{format} body whose {}", Vec::from_iter(fields).join(" and ")))
    }

    fn accepts(&self, body: &[u8], own: Option<&String>) -> bool {
        // Each PHP file that an editor saved with a byte-order mark adds one to the output.
        let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
        let decoded = text::decode(body).unwrap_or_else(|_| String::from_utf8_lossy(body));
        let body = decoded.trim_matches(is_padding);
        if let Some(wanted) = own.or(self.body.as_ref()) {
            return body == wanted;
        } else if let Some(part) = &self.contains {
            return body.contains(part);
        }
        let (document, fields) = match self.json.is_empty() {
            true => (xml::read(body).ok(), &self.xml),
            false => (
                serde_json::from_str::<&serde_json::value::RawValue>(body).ok().map(|json| json.get().to_owned()),
                &self.json,
            ),
        };
        // `0` and `"0"` are the same to a sender that compares loosely, and XML has only text.
        let is = |found: &str, wanted: &str| {
            json::same_value(found, wanted) || json::plain_text(found).trim() == json::plain_text(wanted)
        };
        fields.iter().all(|(path, wanted)| {
            let found = document.as_deref().and_then(|document| json::lookup(document, path));
            found.is_some_and(|found| choices(wanted).any(|wanted| is(found, &wanted)))
        })
    }

    /// A body that it accepts, unless that depends on the request.
    pub(super) fn usual_answer(&self) -> String {
        let mut document = "{}".to_owned();
        for (path, wanted) in self.json.iter().chain(&self.xml) {
            let (object, name) = path.rsplit_once('.').unwrap_or(("", path));
            json::put_member(&mut document, object, name, &choices(wanted).next().unwrap_or_default());
        }
        match (self.json.is_empty(), self.xml.is_empty()) {
            (false, _) => document,
            (_, false) => {
                xml::Writer { cdata: false, most_bytes: usize::MAX }.write("xml", &document).unwrap_or_default()
            }
            _ => self.body.clone().or(self.contains.clone()).unwrap_or_default(),
        }
    }
}

/// Reads `Retry-After`: seconds, or an HTTP date.
fn asked_wait(value: &str, now_ms: i64) -> Option<Duration> {
    if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    let date = httpdate::parse_http_date(value).ok()?.duration_since(UNIX_EPOCH).ok()?;
    date.checked_sub(Duration::from_millis(now_ms.try_into().ok()?))
}
