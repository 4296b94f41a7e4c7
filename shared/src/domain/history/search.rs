//! What a list is narrowed to.

use std::sync::Arc;

use uuid::Uuid;

use super::delivery::{DeliveryStatus, ErrorKind};
use crate::base::time::Period;
use crate::domain::access::mode::Mode;
use crate::domain::events::redaction::Redaction;
use crate::domain::webhooks::webhook::WebhookStatus;

#[derive(Debug, Clone, Default)]
pub struct EventFilter {
    pub id: Option<String>,
    /// A type, or a prefix such as `payment.*`.
    pub event_type: Option<String>,
    /// Further ones, of which an event need match only one.
    pub other_types: Vec<String>,
    pub reference: Option<String>,
    /// With it, `reference` finds only what the searcher may see.
    pub redaction: Option<Arc<Redaction>>,
    pub livemode: Option<bool>,
    pub period: Period,
}

#[derive(Debug, Clone, Default)]
pub struct DeliveryFilter {
    pub webhook_number: Option<i64>,
    pub status: Option<DeliveryStatus>,
    /// Of the last attempt, as is the next.
    pub error_kind: Option<ErrorKind>,
    pub response_status: Option<u16>,
    pub event: EventFilter,
}

#[derive(Debug, Clone, Default)]
pub struct WebhookFilter {
    pub id: Option<Uuid>,
    pub external_id: Option<String>,
    pub status: Option<WebhookStatus>,
    pub failing: Option<bool>,
    pub provider: Option<String>,
    pub mode: Option<Mode>,
    /// A part of it, in either case.
    pub url: Option<String>,
    /// Whether `url` is looked for in the query too, which may hold a token.
    pub searches_query: bool,
}

#[derive(Debug, Clone, Default)]
pub struct AuditFilter {
    pub target_id: Option<String>,
    pub action: Option<String>,
    pub key_id: Option<Uuid>,
    pub period: Period,
}
