//! One event on its way to one webhook, and the log of how that went.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::named::named_enum;
use crate::base::time::Time;
use crate::domain::access::mask;
use crate::domain::webhooks::script::{self, ScriptKind};

named_enum! {
    DeliveryStatus {
        Pending = "pending",
        Retrying = "retrying",
        Succeeded = "succeeded",
        Failed = "failed",
        Cancelled = "cancelled",
    }
}

impl DeliveryStatus {
    pub fn is_waiting(self) -> bool {
        matches!(self, DeliveryStatus::Pending | DeliveryStatus::Retrying)
    }
}

named_enum! {
    ErrorKind {
        Dns = "dns",
        Connect = "connect",
        Tls = "tls",
        Timeout = "timeout",
        Blocked = "blocked",
        Status = "status",
        Body = "body",
        Render = "render",
        Script = "script",
    }
}

named_enum! {
    /// Why a waiting delivery is not being sent.
    WaitingFor {
        /// Its `deliverAt`, or its next retry.
        Schedule = "schedule",
        /// An earlier delivery of its ordering key.
        Order = "order",
        Paused = "paused",
        Disabled = "disabled",
        RateLimit = "rateLimit",
        /// The end of the receiver's `Retry-After`.
        RetryAfter = "retryAfter",
        /// The webhook's provider is not installed.
        Provider = "provider",
        /// Something that only the operator can mend.
        Operator = "operator",
        /// Its API version or transformation, which fails on it.
        Script = "script",
        /// Its pull webhook's next poll, or the answer to one.
        Poll = "poll",
    }
}

named_enum! {
    /// Which of the webhook's secrets signed, as they were at the time.
    SignedWith {
        Current = "current",
        /// The one from before a rotation, alone.
        Previous = "previous",
        Both = "both",
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    pub id: Uuid,
    pub merchant_id: String,
    /// The child whose event it is, if the merchant is its parent.
    pub on_behalf_of: Option<String>,
    pub webhook_id: Uuid,
    pub event_id: String,
    pub event_type: String,
    pub livemode: bool,
    pub status: DeliveryStatus,
    /// Null unless it waits and something holds it back.
    pub waiting_for: Option<WaitingFor>,
    /// The script that cancelled it, by choosing to send nothing.
    pub skipped_by: Option<ScriptKind>,
    /// How many attempts have been made.
    pub attempts: u32,
    pub next_attempt_at: Option<Time>,
    pub last_attempt_at: Option<Time>,
    /// Of its first success. Sending it again, whatever the answer, does not change that it has arrived.
    pub arrived_at: Option<Time>,
    pub response_status: Option<u16>,
    pub response_body: Option<String>,
    pub error_kind: Option<ErrorKind>,
    pub error: Option<String>,
    /// When the event was accepted.
    pub created_at: Time,
    /// Of the trace that its event was published in, if traces were on.
    pub trace_id: Option<String>,
    /// How many waits of the schedule it has used.
    #[serde(skip)]
    pub step: u32,
    #[serde(skip)]
    pub(crate) webhook_number: i64,
    #[serde(skip)]
    pub(crate) event_uid: Uuid,
    /// Where the last attempt went.
    #[serde(skip)]
    pub(crate) last_url: String,
    #[serde(skip)]
    pub(crate) notes: Notes,
}

impl Delivery {
    /// For those who may not see secrets.
    pub fn masked(self) -> Delivery {
        let mask = |text: &Option<String>| text.as_deref().map(|text| mask::answer(text, &self.last_url));
        Delivery { response_body: mask(&self.response_body), error: mask(&self.error), ..self }
    }

    /// For those who may not see all of its event, which an answer may repeat in any form.
    pub fn without_answer(self) -> Delivery {
        let error = self.error.as_deref().map(|error| plain_error(error, self.error_kind, &self.last_url));
        let notes = Notes { response_headers: None, ..self.notes };
        Delivery { response_body: self.response_body.map(hide), error, notes, ..self }
    }

    /// Masks the webhook's `sent_credentials` too, which an answer that was stored in format 2 may repeat.
    pub fn without(self, credentials: &[String]) -> Delivery {
        let mask = |text: Option<String>, is_cut| text.map(|text| mask::credentials(text, credentials, is_cut));
        let response_body = mask(self.response_body, self.notes.response_truncated);
        Delivery { response_body, error: mask(self.error, false), ..self }
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Attempt {
    /// Counts from 1.
    pub number: u32,
    pub attempted_at: Time,
    pub duration_ms: u32,
    pub url: String,
    pub response_status: Option<u16>,
    /// The start of the response, as text.
    pub response_body: Option<String>,
    pub error_kind: Option<ErrorKind>,
    pub error: Option<String>,
    /// Null if nothing was signed.
    pub signed_with: Option<SignedWith>,
    #[serde(flatten)]
    pub notes: Notes,
    #[serde(skip)]
    pub provider: String,
    /// `None` if the request could not be built.
    #[serde(skip)]
    pub request: Option<SentRequest>,
}

/// What few attempts have.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, rename_all = "camelCase")]
#[schema(as = AttemptNotes)]
pub struct Notes {
    /// Of an answer that counted as a failure: up to 4 KiB of them, with cookies masked.
    pub response_headers: Option<IndexMap<String, String>>,
    /// The answer was longer than `responseBody`.
    pub response_truncated: bool,
    /// It was asked for by a retry or a replay, and not by the schedule.
    pub manual: bool,
    /// What made its data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_version: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub api_version_revision: Option<u32>,
    /// Whether the webhook's transformation ran.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub transformed: bool,
}

impl Attempt {
    /// For those who may not see secrets.
    pub fn masked(self) -> Attempt {
        let mask = |text: &Option<String>| text.as_deref().map(|text| mask::answer(text, &self.url));
        let mut notes = self.notes;
        notes.response_headers.iter_mut().flatten().for_each(|(_, value)| *value = mask::answer(value, &self.url));
        Attempt {
            notes,
            response_body: mask(&self.response_body),
            error: mask(&self.error),
            url: mask::url(&self.url),
            ..self
        }
    }

    /// As `Delivery::without`.
    pub fn without(mut self, credentials: &[String]) -> Attempt {
        let mask = |text: String, is_cut| mask::credentials(text, credentials, is_cut);
        self.notes
            .response_headers
            .iter_mut()
            .flatten()
            .for_each(|(_, value)| *value = mask(std::mem::take(value), false));
        let response_body = self.response_body.map(|body| mask(body, self.notes.response_truncated));
        Attempt { response_body, error: self.error.map(|error| mask(error, false)), ..self }
    }

    /// Its error, without what the receiver wrote.
    pub(crate) fn plain_error(&self) -> Option<String> {
        self.error.as_deref().map(|error| plain_error(error, self.error_kind, &self.url))
    }

    /// As `Delivery::without_answer`.
    pub fn without_answer(self) -> Attempt {
        let (error, notes) = (self.plain_error(), Notes { response_headers: None, ..self.notes });
        Attempt { response_body: self.response_body.map(hide), error, notes, ..self }
    }
}

fn hide(answer: String) -> String {
    if answer.is_empty() { answer } else { mask::MASK.to_owned() }
}

fn plain_error(error: &str, kind: Option<ErrorKind>, url: &str) -> String {
    if kind == Some(ErrorKind::Script) {
        return script::plain_error(error).to_owned();
    }
    match error.split_once(", a redirect to ") {
        Some((start, _)) => format!("{start}, a redirect"),
        None if kind == Some(ErrorKind::Body) => "the answer did not count as success".to_owned(),
        None => mask::answer(error, url),
    }
}

/// What is kept of a request. The body is not, since the event, the signature and the provider give it again.
#[derive(Debug, Clone)]
pub struct SentRequest {
    /// `Name: value` lines, with the webhook's own values masked.
    pub headers: String,
    pub signature: String,
    pub fingerprint: i64,
}
