//! An event and its deliveries as the archive holds them.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use serde_json::value::RawValue;
use uuid::Uuid;

use crate::base::time::Time;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Record {
    pub uid: Uuid,
    pub id: String,
    pub merchant_id: String,
    #[serde(rename = "type")]
    pub event_type: String,
    pub livemode: bool,
    pub created_at: Time,
    pub occurred_at: Option<Time>,
    pub ordering_key: Option<String>,
    /// Each with its attempts' times and outcomes.
    pub deliveries: Vec<Value>,
    /// `None` if it has been erased, or is sealed.
    pub content: Option<RecordContent>,
    /// The JSON of `content`, where payloads are sealed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sealed_content: Option<String>,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RecordContent {
    pub data: Box<RawValue>,
    pub references: Vec<String>,
    /// For each attempt: where it went, its headers and its answer.
    pub exchanges: Vec<Value>,
}
