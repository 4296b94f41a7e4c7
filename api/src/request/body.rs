//! Reading a JSON body, bounded in size, time and total memory. The Content-Type is ignored, so `curl -d` works.

use std::borrow::Cow;

use actix_web::dev::Payload;
use actix_web::http::StatusCode;
use actix_web::http::header::{CONTENT_ENCODING, CONTENT_LENGTH};
use actix_web::{FromRequest, HttpRequest};
use futures_util::StreamExt;
use futures_util::future::{Ready, ready};
use payhook_shared::share::Share;
use payhook_shared::text::{self, TextError};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::ops::{App, Caller, LIGHT_BYTES};
use crate::problem::{Problem, Result};

const SMALL_BODY_BYTES: usize = 256 << 10;

/// A body not yet read, so that a request can be refused before it is.
pub struct Body {
    payload: Payload,
    declared_length: Option<usize>,
    compressed: bool,
}

/// Counts against the server's room for bodies until it is dropped.
pub struct Text {
    pub text: String,
    _room: Share,
}

impl FromRequest for Body {
    type Error = Problem;
    type Future = Ready<Result<Body>>;

    fn from_request(request: &HttpRequest, payload: &mut Payload) -> Self::Future {
        let declared_length =
            request.headers().get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let compressed = request
            .headers()
            .get(CONTENT_ENCODING)
            .is_some_and(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"));
        ready(Ok(Body { payload: payload.take(), declared_length, compressed }))
    }
}

impl Body {
    /// For requests that carry no event.
    pub async fn json<T: DeserializeOwned>(self, app: &App, caller: &Caller) -> Result<T> {
        parse(&self.small_text(app, caller).await?.text)
    }

    /// For requests that carry at most one event's data.
    pub async fn event_text(self, app: &App, caller: &Caller) -> Result<Text> {
        let limits = &app.rules().limits;
        let (largest, longest) = (limits.max_event_bytes, limits.max_event_text_bytes());
        let name_limit = || {
            format!(
                "an event's `data` may be at most {largest} bytes (--max-event-bytes), and its request {longest} with white space (--max-batch-bytes)"
            )
        };
        self.text(app, Some(caller), longest, name_limit).await
    }

    /// For an admin's document, which may be as large as a batch.
    pub async fn document(self, app: &App, caller: &Caller) -> Result<Text> {
        let most = app.rules().limits.max_batch_bytes;
        self.text(app, Some(caller), most, || format!("the document may be at most {most} bytes (--max-batch-bytes)"))
            .await
    }

    pub async fn small_text(self, app: &App, caller: &Caller) -> Result<Text> {
        self.text(app, Some(caller), SMALL_BODY_BYTES, || {
            format!("this request may be at most {SMALL_BODY_BYTES} bytes")
        })
        .await
    }

    /// Those who are not yet known share one part of the room.
    pub async fn text(
        mut self,
        app: &App,
        caller: Option<&Caller>,
        limit: usize,
        name_limit: impl Fn() -> String,
    ) -> Result<Text> {
        if self.compressed {
            return Err(Problem::unreadable("Content-Encoding is not supported; send the body uncompressed"));
        }
        if self.declared_length.is_some_and(|length| length > limit) {
            return Err(Problem::too_large(name_limit()));
        }
        let owner = caller.map_or("\n", |caller| caller.merchant_id.as_deref().unwrap_or_default());
        let (mut bytes, mut room) =
            (Vec::new(), app.body_room.try_take(&owner.into(), 0).ok_or_else(Problem::overloaded)?);
        let read = async {
            while let Some(chunk) = self.payload.next().await {
                let chunk =
                    chunk.map_err(|error| Problem::unreadable(format!("the body could not be read: {error}")))?;
                if bytes.len() + chunk.len() > limit {
                    return Err(Problem::too_large(name_limit()));
                }
                // Room is taken as bytes arrive, so that merely announcing a large body holds none.
                if !room.try_grow(chunk.len()) {
                    return Err(Problem::overloaded());
                }
                let needed = bytes.len() + chunk.len();
                let _turn = if needed > LIGHT_BYTES { Some(Box::pin(app.heavy_turn(owner)).await?) } else { None };
                if needed > bytes.capacity() {
                    let room_for = self.declared_length.unwrap_or(limit).min(4 * needed);
                    bytes.reserve_exact(room_for.max(needed) - bytes.len());
                }
                bytes.extend_from_slice(&chunk);
            }
            Ok(())
        };
        let patience = app.config.request_timeout;
        tokio::time::timeout(patience, read).await.map_err(|_| {
            let detail =
                format!("the body did not arrive within {} seconds (--request-timeout-seconds)", patience.as_secs());
            Problem::new(StatusCode::REQUEST_TIMEOUT, "too_slow", detail)
        })??;
        let text = into_text(bytes).map_err(|error| Problem::unreadable(format!("the body is not text: {error}")))?;
        Ok(Text { text, _room: room })
    }
}

/// Plain UTF-8, which nearly every body is, is not copied.
fn into_text(bytes: Vec<u8>) -> Result<String, TextError> {
    let text = text::decode(&bytes)?;
    if matches!(text, Cow::Borrowed(whole) if whole.len() == bytes.len()) {
        return Ok(String::from_utf8(bytes).expect("`decode` has read all of it as UTF-8"));
    }
    Ok(text.into_owned())
}

pub fn parse_optional<'a, T: Deserialize<'a> + Default>(text: &'a str) -> Result<T> {
    if text.trim().is_empty() { Ok(T::default()) } else { parse(text) }
}

pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T> {
    if text.trim().is_empty() {
        return Err(Problem::unreadable("the body is empty; send a JSON object"));
    }
    // Serde would take an array for a struct's fields in order.
    let is_object = text.trim_start().starts_with('{');
    if let (true, Ok(value)) = (is_object, serde_json::from_str(text)) {
        return Ok(value);
    }
    // Only a request that fails pays for finding out where.
    let not_json = |error| Problem::unreadable(format!("the body is not valid JSON: {error}"));
    serde_json::from_str::<serde::de::IgnoredAny>(text).map_err(not_json)?;
    if !is_object {
        return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_field", "the body must be a JSON object"));
    }
    serde_path_to_error::deserialize(&mut serde_json::Deserializer::from_str(text)).map_err(|error| {
        let message = error.inner().to_string();
        wrong_field(&error.path().to_string(), message.rsplit_once(" at line ").map_or(&message, |(cause, _)| cause))
    })
}

/// Words a serde error, found at `path`, for the person who sent the request.
pub fn wrong_field(path: &str, message: &str) -> Problem {
    let inner = |name: &str| if path == "." { name.to_owned() } else { format!("{path}.{name}") };
    let named = |prefix: &str| message.strip_prefix(prefix).and_then(|rest| rest.strip_suffix('`'));
    let (field, reason) = if let Some(name) = named("missing field `") {
        (inner(name), "is required".to_owned())
    } else if let Some(name) = named("duplicate field `") {
        (inner(name), "is given twice".to_owned())
    } else if message.starts_with("unknown field `") {
        let known =
            message.rsplit_once("`, expected ").map_or(String::new(), |(_, known)| format!("; expected {known}"));
        (path.to_owned(), format!("is not a known field{known}"))
    } else if message.starts_with("is ") || message.starts_with("has ") || message.starts_with("must ") {
        (path.to_owned(), message.to_owned())
    } else if let Some((_, expected)) = message.rsplit_once(", expected ") {
        // What came before it quotes the value, which may be a secret.
        (path.to_owned(), format!("must be {}", in_json_terms(expected)))
    } else {
        (path.to_owned(), format!("is wrong: {message}"))
    };
    // Either may quote the request, which may be huge.
    let shorten = |text: String, most| text.chars().take(most).collect::<String>();
    Problem::invalid(&shorten(field, 200), shorten(reason, 400))
}

fn in_json_terms(expected: &str) -> &str {
    match expected {
        "u32" => "a whole number from 0 to 4294967295",
        "a sequence" => "a list",
        "a map" => "a JSON object",
        "a boolean" => "true or false",
        other => other,
    }
}
