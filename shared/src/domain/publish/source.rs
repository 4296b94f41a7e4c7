//! Messages from a broker or another database, and the events that they make.

use std::collections::HashMap;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::base::time::Time;
use crate::base::trace::TraceParent;
use crate::base::{json, text};
use crate::domain::events::event::{EventInput, NewEvent};
use crate::domain::input::{self, Rules};

#[derive(Debug, Clone)]
pub struct SourceMessage {
    /// The same whenever it comes again.
    pub key: Arc<str>,
    /// It has not come before, though another message may have had its key.
    pub is_twin_possible: bool,
    /// The JSON of a publish, or a CloudEvent.
    pub body: Vec<u8>,
    pub trace: Option<TraceParent>,
}

/// What a process sees of a source.
#[derive(Debug, Clone, PartialEq)]
pub struct SourceState {
    /// Its address, with no credentials.
    pub name: String,
    /// Messages that wait.
    pub lag: i64,
    pub error: Option<String>,
}

/// An idempotency key that no request can give, since it begins with a tab.
pub(crate) fn key_of(parts: &[&[u8]]) -> Arc<str> {
    let hash = parts
        .iter()
        .fold(Sha256::new(), |hash, part| hash.chain_update((part.len() as u64).to_be_bytes()).chain_update(part));
    format!("\t{}", hex::encode(&hash.finalize()[..16])).into()
}

/// Other extensions are ignored, as the specification asks.
#[derive(Deserialize)]
struct CloudEvent<'a> {
    specversion: String,
    id: String,
    source: String,
    #[serde(rename = "type")]
    event_type: String,
    merchantid: String,
    #[serde(borrow)]
    data: &'a RawValue,
    time: Option<Time>,
    partitionkey: Option<String>,
    #[serde(borrow)]
    livemode: Option<&'a RawValue>,
    traceparent: Option<String>,
}

impl CloudEvent<'_> {
    fn event(self, rules: &Rules) -> Result<NewEvent, String> {
        if self.specversion != "1.0" {
            return Err("`specversion` must be 1.0".to_owned());
        }
        let livemode = self
            .livemode
            .map(|given| text::boolean(&json::plain_text(given.get())).ok_or("`livemode` must be true or false"));
        let input = EventInput {
            merchant_id: Some(self.merchantid),
            event_type: self.event_type,
            data: self.data,
            id: None,
            livemode: livemode.transpose()?,
            ordering_key: self.partitionkey,
            deliver_at: None,
            occurred_at: self.time,
            callback_url: None,
            references: None,
            channels: None,
        };
        let mut event = input.check(rules).map_err(|invalid| invalid.to_string())?;
        event.content.trace = self.traceparent.as_deref().and_then(TraceParent::parse);
        Ok(NewEvent { idempotency_key: Some(key_of(&[self.source.as_bytes(), self.id.as_bytes()])), ..event })
    }
}

impl SourceMessage {
    /// `identity` is whatever its source knows it by.
    pub fn new(identity: &str, body: Vec<u8>, traceparent: Option<&str>) -> SourceMessage {
        let (key, trace) = (key_of(&[identity.as_bytes(), &body]), traceparent.and_then(TraceParent::parse));
        SourceMessage { key, is_twin_possible: false, body, trace }
    }

    /// Or why it is none.
    pub fn event(&self, rules: &Rules) -> Result<NewEvent, String> {
        if self.body.len() > rules.limits.max_event_text_bytes() {
            return Err(format!(
                "the message is larger than {} bytes (--max-event-bytes)",
                rules.limits.max_event_bytes
            ));
        }
        let text = text::decode(&self.body).map_err(|error| format!("the message is not text: {error}"))?;
        if !text.trim_start().starts_with('{') {
            return Err("the message is not a JSON object".to_owned());
        }
        let mut event = match serde_json::from_str::<EventInput<'_>>(&text) {
            Ok(input) => input.check(rules).map_err(|invalid| invalid.to_string())?,
            Err(_) if text.contains("\"specversion\"") => serde_json::from_str::<CloudEvent<'_>>(&text)
                .map_err(|error| format!("the CloudEvent is wrong: {error}"))?
                .event(rules)?,
            Err(error) => return Err(format!("the message is not an event: {error}")),
        };
        if event.id.is_none() {
            event.idempotency_key.get_or_insert_with(|| self.key.clone());
        }
        event.content.trace = self.trace.or(event.content.trace);
        Ok(event)
    }

    /// Its merchant, type and id, as far as those can be told of one that is no event. Erasing the merchant goes by them.
    pub(crate) fn labels(&self) -> [Option<String>; 3] {
        let fields: HashMap<String, &RawValue> = serde_json::from_slice(&self.body).unwrap_or_default();
        let label = |names: &[&str]| {
            let text = names.iter().find_map(|name| fields.get(*name)).filter(|value| value.get() != "null")?;
            input::line("", &json::plain_text(text.get()), 255).ok().map(str::to_owned)
        };
        [label(&["merchantId", "merchantid", "merchant_id"]), label(&["type"]), label(&["id"])]
    }
}
