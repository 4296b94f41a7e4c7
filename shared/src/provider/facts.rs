//! The placeholders that tell of the event and the attempt.

use chrono::{DateTime, SecondsFormat};
use sha2::{Digest, Sha256};
use uuid::{Builder, Uuid};

use super::message::Message;
use super::value::Value;

/// A made-up event to check a file with.
pub(super) const SAMPLE: Message<'static> = Message {
    merchant_id: "merchant",
    event_id: "id",
    event_type: "sample",
    created_ms: 1_700_000_000_000,
    livemode: true,
    data: "{}",
    test: false,
    webhook_id: Uuid::nil(),
    delivery_id: Uuid::nil(),
    failed_attempts: 0,
    now_ms: 1_700_000_000_000,
    api_version: None,
    on_behalf_of: None,
    ordering_key: None,
};

pub(super) type Fact = (&'static str, for<'a> fn(&Message<'a>) -> Value<'a>);

pub(super) const FACTS: [Fact; 22] = [
    ("id", |message| Value::text_of(message.event_id)),
    ("type", |message| Value::text_of(message.event_type)),
    ("merchant_id", |message| Value::text_of(message.merchant_id)),
    ("api_version", |message| optional(message.api_version)),
    ("on_behalf_of", |message| optional(message.on_behalf_of)),
    ("ordering_key", |message| optional(message.ordering_key)),
    ("livemode", |message| Value::json_of(message.livemode.to_string())),
    ("test", |message| Value::json_of(message.test.to_string())),
    ("webhook_id", |message| Value::text_of(message.webhook_id.to_string())),
    ("delivery_id", |message| Value::text_of(message.delivery_id.to_string())),
    ("failed_attempts", |message| number(message.failed_attempts.into())),
    ("attempt", |message| number(message.failed_attempts.saturating_add(1).into())),
    ("created_unix", |message| number(message.created_ms.div_euclid(1000))),
    ("created_unix_ms", |message| number(message.created_ms)),
    ("created_rfc3339", |message| rfc3339(message.created_ms, SecondsFormat::Secs)),
    ("created_rfc3339_ms", |message| rfc3339(message.created_ms, SecondsFormat::Millis)),
    ("now_unix", |message| number(message.now_ms.div_euclid(1000))),
    ("now_unix_ms", |message| number(message.now_ms)),
    ("now_rfc3339", |message| rfc3339(message.now_ms, SecondsFormat::Secs)),
    ("now_rfc3339_ms", |message| rfc3339(message.now_ms, SecondsFormat::Millis)),
    ("nonce", |message| Value::text_of(String::from_iter(noise(message, 0).map(letter)))),
    ("attempt_id", |message| {
        let bytes = noise(message, 1);
        Value::text_of(Builder::from_random_bytes(std::array::from_fn(|index| bytes[index])).into_uuid().to_string())
    }),
];

fn optional(text: Option<&str>) -> Value<'_> {
    text.map_or(Value::json_of("null"), Value::text_of)
}

fn number(number: i64) -> Value<'static> {
    Value::json_of(number.to_string())
}

fn rfc3339(millis: i64, precision: SecondsFormat) -> Value<'static> {
    Value::text_of(DateTime::from_timestamp_millis(millis).unwrap_or_default().to_rfc3339_opts(precision, true))
}

/// Differs for every attempt, yet can be made again to show what was sent.
fn noise(message: &Message<'_>, purpose: u8) -> [u8; 32] {
    let hash = Sha256::new().chain_update([purpose]).chain_update(message.delivery_id);
    let hash = hash.chain_update(message.failed_attempts.to_be_bytes()).chain_update(message.now_ms.to_be_bytes());
    hash.finalize().into()
}

fn letter(byte: u8) -> char {
    const LETTERS: &[u8; 62] = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
    LETTERS[usize::from(byte) % LETTERS.len()].into()
}
