//! What a request is made from.

use uuid::Uuid;

/// One attempt to deliver an event.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub merchant_id: &'a str,
    pub event_id: &'a str,
    pub event_type: &'a str,
    /// When the event happened.
    pub created_ms: i64,
    pub livemode: bool,
    /// A minified JSON object.
    pub data: &'a str,
    pub test: bool,
    pub webhook_id: Uuid,
    /// The same on every attempt.
    pub delivery_id: Uuid,
    pub failed_attempts: u32,
    pub now_ms: i64,
    /// The one that made `data`.
    pub api_version: Option<&'a str>,
    /// The child whose event it is, if `merchant_id` is its parent.
    pub on_behalf_of: Option<&'a str>,
    pub ordering_key: Option<&'a str>,
}

/// The webhook that a request is for.
#[derive(Clone, Copy, Default)]
pub struct Recipient<'a> {
    /// Without credentials.
    pub url: &'a str,
    /// The webhook's `values`.
    pub values: &'a [(String, String)],
}
