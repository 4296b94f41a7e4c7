//! What a receiver's answer means, and how long to wait after a failure.

use std::time::{Duration, UNIX_EPOCH};

use http::StatusCode;

use super::Provider;
use crate::base::text;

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
        match &self.protocol.success.body {
            Some(body) => format!("{} and the body `{body}`", self.wanted_status()),
            None => self.wanted_status(),
        }
    }

    /// A status and body that count as success.
    pub fn success_answer(&self) -> (u16, &str) {
        let success = &self.protocol.success;
        let status = success.statuses.as_ref().and_then(|statuses| statuses.first().copied());
        (status.unwrap_or(200), success.body.as_deref().unwrap_or_default())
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
        let success = &self.protocol.success;
        if !success.statuses.as_ref().map_or((200..300).contains(&status), |wanted| wanted.contains(&status)) {
            let reason = StatusCode::from_u16(status).ok().and_then(|status| status.canonical_reason());
            let answer = reason.map_or_else(|| status.to_string(), |reason| format!("{status} {reason}"));
            let (title, wanted) = (self.title(), self.wanted_status());
            return Err(Rejection::Status(format!("answered {answer}, but {title} needs {wanted}")));
        }
        // Each PHP file that an editor saved with a byte-order mark adds one to the output.
        let is_padding = |character: char| character.is_whitespace() || character == '\u{feff}';
        match &success.body {
            Some(wanted) if !text::decode(body).is_ok_and(|body| body.trim_matches(is_padding) == wanted) => {
                Err(Rejection::Body(format!("answered {status}, but {} needs the body `{wanted}`", self.title())))
            }
            _ => Ok(()),
        }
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

/// Reads `Retry-After`: seconds, or an HTTP date.
fn asked_wait(value: &str, now_ms: i64) -> Option<Duration> {
    if !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(value.parse().unwrap_or(u64::MAX)));
    }
    let date = httpdate::parse_http_date(value).ok()?.duration_since(UNIX_EPOCH).ok()?;
    date.checked_sub(Duration::from_millis(now_ms.try_into().ok()?))
}
