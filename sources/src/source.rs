//! What an adapter is, and what all of them share.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use payhook_shared::store::SourceMessage;
use serde_json::value::RawValue;
use serde_json::{Map, Value};

/// A batch is one transaction, which other publishes may have to wait for.
pub const BATCH_MESSAGES: usize = 500;
pub const BATCH_BYTES: usize = 4 << 20;
/// How long a fetch waits for a first message.
pub const WAIT: Duration = Duration::from_secs(1);

/// How sources are reached.
pub struct Network {
    pub ca_file: Option<PathBuf>,
    pub http: reqwest::Client,
}

/// One connection. After an error of `fetch` or `settle` it is dropped, and what was not settled comes again.
pub trait Source: Send + 'static {
    /// The next messages in their order, or after about a second none.
    fn fetch(&mut self) -> impl Future<Output = Result<Vec<SourceMessage>>> + Send;

    /// Tells the source that all of the last fetch has been committed.
    fn settle(&mut self) -> impl Future<Output = Result<()>> + Send;

    /// How many messages wait, or why none can come.
    fn lag(&mut self) -> impl Future<Output = Result<i64>> + Send;
}

/// A CloudEvent in binary mode, whose attributes are headers, becomes one in JSON. So all of it is kept if it is set aside.
pub fn message(identity: &str, body: Vec<u8>, headers: &[(String, String)]) -> SourceMessage {
    let attributes = Map::from_iter(headers.iter().filter_map(|(name, value)| {
        let name =
            ["ce_", "ce-", "cloudEvents_", "cloudEvents:"].into_iter().find_map(|start| name.strip_prefix(start))?;
        (name != "data").then(|| (name.to_owned(), Value::from(value.as_str())))
    }));
    let data = attributes.get("specversion").and_then(|_| serde_json::from_slice::<&RawValue>(&body).ok());
    let whole = data.map(|data| format!("{{\"data\":{data},{}", &Value::from(attributes).to_string()[1..]));
    let traceparent = headers.iter().find(|(name, _)| name.eq_ignore_ascii_case("traceparent"));
    SourceMessage::new(identity, whole.map_or(body, Into::into), traceparent.map(|(_, value)| value.as_str()))
}
