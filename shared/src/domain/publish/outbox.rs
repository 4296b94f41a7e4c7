//! Rows that the platform writes to the outbox, and the events that they make.

use super::source::{self, SourceMessage};
use crate::base::trace::TraceParent;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::few::Few;
use crate::base::text;
use crate::base::time::Time;
use crate::domain::events::event::{EventInput, NewEvent};
use crate::domain::input::{Invalid, Rules};

pub const COLUMNS: [&str; 12] = [
    "merchant_id",
    "type",
    "data",
    "id",
    "livemode",
    "ordering_key",
    "deliver_at",
    "callback_url",
    "refs",
    "channels",
    "traceparent",
    "occurred_at",
];

/// A row that could not become an event. In a list, each value is cut to 4,096 characters.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RejectedRow {
    #[serde(rename = "rowId")]
    pub(crate) uid: Uuid,
    /// Null for the outbox in payhook's own database. For a source, `data` is its whole message.
    pub source: Option<String>,
    /// The message is not text, and `data` is its Base64.
    pub is_base64: bool,
    #[serde(skip)]
    pub(crate) source_key: Option<String>,
    #[serde(skip)]
    pub(crate) traceparent: Option<String>,
    pub reason: String,
    pub rejected_at: Time,
    pub merchant_id: Option<String>,
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    pub data: Option<String>,
    pub id: Option<String>,
    pub livemode: Option<String>,
    pub ordering_key: Option<String>,
    pub deliver_at: Option<String>,
    pub occurred_at: Option<String>,
    pub callback_url: Option<String>,
    pub references: Option<String>,
    pub channels: Option<String>,
}

impl RejectedRow {
    /// The event that it makes now, or that a `corrected` message makes in its place. Either is stored at most once.
    pub fn event(&self, corrected: Option<&str>, rules: &Rules) -> Result<NewEvent, String> {
        let key = self.source_key.as_deref().map_or_else(|| source::key_of(&[self.uid.as_bytes()]), Into::into);
        let trace = self.traceparent.as_deref().and_then(TraceParent::parse);
        if let Some(message) = corrected.or(self.source.as_ref().and(self.data.as_deref())) {
            let decoded = STANDARD.decode(message).ok().filter(|_| self.is_base64 && corrected.is_none());
            return SourceMessage { key, is_twin_possible: false, body: decoded.unwrap_or(message.into()), trace }
                .event(rules);
        }
        let values = [
            &self.merchant_id,
            &self.event_type,
            &self.data,
            &self.id,
            &self.livemode,
            &self.ordering_key,
            &self.deliver_at,
            &self.callback_url,
            &self.references,
            &self.channels,
            &self.traceparent,
            &self.occurred_at,
        ];
        let row = OutboxRow { position: 0, values: values.map(|text| text.clone().map(Into::into)).into() };
        Ok(NewEvent { idempotency_key: Some(key), ..row.event(rules).map_err(|invalid| invalid.to_string())? })
    }
}

#[derive(PartialEq, Eq)]
pub struct OutboxRow {
    pub position: i64,
    /// Those of `COLUMNS`, as bytes: the platform may have stored anything.
    pub values: Vec<Option<Vec<u8>>>,
}

impl OutboxRow {
    fn text(&self, column: &str) -> Result<Option<String>, Invalid> {
        let bytes = COLUMNS.iter().zip(&self.values).find(|(name, _)| **name == column);
        let text = bytes.and_then(|(_, bytes)| bytes.as_deref()).map(text::decode).transpose();
        Ok(text.map_err(|error| Invalid::new(column, format!("is not text: {error}")))?.map(Into::into))
    }

    /// The column holds a JSON array, or else one item as it stands.
    fn list(&self, column: &str) -> Result<Option<String>, Invalid> {
        let text = self.text(column)?.filter(|text| !text.trim().is_empty());
        Ok(text.map(|text| {
            if text.trim_start().starts_with('[') { text } else { serde_json::json!([text.trim()]).to_string() }
        }))
    }

    pub fn event(&self, rules: &Rules) -> Result<NewEvent, Invalid> {
        let required = |column| self.text(column)?.ok_or_else(|| Invalid::new(column, "is required"));
        let data = required("data")?;
        let data: &RawValue =
            serde_json::from_str(&data).map_err(|error| Invalid::new("data", format!("is not JSON: {error}")))?;
        let livemode = match self.text("livemode")? {
            None => None,
            Some(given) => {
                Some(text::boolean(&given).ok_or_else(|| Invalid::new("livemode", "must be true or false"))?)
            }
        };
        let time = |column| {
            self.text(column)?.map(|text| text.parse::<Time>().map_err(|error| Invalid::new(column, error))).transpose()
        };
        let (references, channels) = (self.list("refs")?, self.list("channels")?);
        let channels = channels.as_deref().map(few).transpose();
        let references = references.as_deref().map(few).transpose();
        let input = EventInput {
            references: references.map_err(|error| Invalid::new("refs", format!("is not a JSON array: {error}")))?,
            channels: channels
                .map_err(|error| Invalid::new("channels", format!("is not a JSON array of texts: {error}")))?,
            merchant_id: Some(required("merchant_id")?),
            event_type: required("type")?,
            data,
            id: self.text("id")?,
            livemode,
            ordering_key: self.text("ordering_key")?,
            deliver_at: time("deliver_at")?,
            occurred_at: time("occurred_at")?,
            callback_url: self.text("callback_url")?,
        };
        let mut event = input.check(rules)?;
        event.content.trace = self.text("traceparent").ok().flatten().as_deref().and_then(TraceParent::parse);
        Ok(event)
    }
}

fn few<'a, T: Deserialize<'a>>(list: &'a str) -> serde_json::Result<Vec<T>> {
    serde_json::from_str::<Few<T>>(list).map(|few| few.0)
}
