//! Scripts that give an event's data another shape: the operator's API versions, and a webhook's own transformation.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use utoipa::ToSchema;

use crate::base::named::named_enum;
use crate::base::time::Time;

named_enum! {
    /// In the order in which they run.
    ScriptKind {
        ApiVersion = "apiVersion",
        Transformation = "transformation",
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(examples(json!({
    "name": "2030-01-31", "revision": 1, "description": "Amounts in cents", "savedAt": "2030-01-31T12:00:00.000Z",
    "script": "function transform(event) { return event.data; }",
})))]
pub struct ApiVersion {
    pub name: String,
    /// Grows with each change.
    pub revision: u32,
    pub description: String,
    pub script: String,
    pub saved_at: Time,
}

/// What the scripts have made of an event's data.
#[derive(Debug, Clone)]
pub enum Shape {
    Data(Arc<str>),
    /// Nothing is to be sent.
    Skipped(ScriptKind),
    /// With the error. What may quote the event comes after its first colon.
    Failed(ScriptKind, String),
}

/// The part of a script's error that cannot quote the event.
pub(crate) fn plain_error(error: &str) -> &str {
    error.split(": ").next().unwrap_or_default()
}

/// When a script that has failed on an event of this age is tried again.
pub fn next_try(age: Duration) -> Duration {
    (age / 10).clamp(Duration::from_secs(2), Duration::from_secs(60))
}
