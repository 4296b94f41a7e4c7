//! One event on its way to one webhook, and the log of how that went.

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::named::named_enum;
use crate::base::time::Time;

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
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Delivery {
    pub id: Uuid,
    pub merchant_id: String,
    pub webhook_id: Uuid,
    pub event_id: String,
    pub event_type: String,
    pub status: DeliveryStatus,
    /// How many attempts have been made.
    pub attempts: u32,
    pub next_attempt_at: Option<Time>,
    pub last_attempt_at: Option<Time>,
    pub response_status: Option<u16>,
    pub response_body: Option<String>,
    pub error_kind: Option<ErrorKind>,
    pub error: Option<String>,
    /// When the event was accepted.
    pub created_at: Time,
    /// How many waits of the schedule it has used.
    #[serde(skip)]
    pub step: u32,
    #[serde(skip)]
    pub(crate) webhook_number: i64,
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
    #[serde(skip)]
    pub provider: String,
    /// `None` if the request could not be built.
    #[serde(skip)]
    pub request: Option<SentRequest>,
}

/// What is kept of a request. The body is not, since the event, the signature and the provider give it again.
#[derive(Debug, Clone)]
pub struct SentRequest {
    /// `Name: value` lines, with the webhook's own values masked.
    pub headers: String,
    pub signature: String,
    pub fingerprint: i64,
}
