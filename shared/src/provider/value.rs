//! What a placeholder comes to.

use std::borrow::Cow;

use crate::base::json;

/// Stands for whatever is made from a secret, wherever a request is shown.
pub(super) const MASK: &str = "********";

#[derive(Debug, Clone)]
pub(super) enum Value<'a> {
    Text(Cow<'a, str>),
    Json(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    pub fn text_of(text: impl Into<Cow<'a, str>>) -> Self {
        Value::Text(text.into())
    }

    pub fn json_of(json: impl Into<Cow<'a, str>>) -> Self {
        Value::Json(json.into())
    }

    pub fn borrowed(&self) -> Value<'_> {
        match self {
            Value::Text(text) => Value::Text(Cow::Borrowed(text)),
            Value::Json(json) => Value::Json(Cow::Borrowed(json)),
            Value::Bytes(bytes) => Value::Bytes(Cow::Borrowed(bytes)),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Value::Text(text) => Value::Text(text.into_owned().into()),
            Value::Json(json) => Value::Json(json.into_owned().into()),
            Value::Bytes(bytes) => Value::Bytes(bytes.into_owned().into()),
        }
    }

    /// How many bytes it has of its own.
    pub fn owned_len(&self) -> Option<usize> {
        match self {
            Value::Text(Cow::Owned(text)) | Value::Json(Cow::Owned(text)) => Some(text.len()),
            Value::Bytes(Cow::Owned(bytes)) => Some(bytes.len()),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Value::Json(json) if json == "null")
    }

    /// A JSON string without its quotes and escapes, and any other JSON as written.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Value::Text(text) => Cow::Borrowed(text),
            Value::Json(json) => json::plain_text(json),
            Value::Bytes(bytes) => String::from_utf8_lossy(bytes),
        }
    }

    pub fn bytes(&self) -> Cow<'_, [u8]> {
        if let Value::Bytes(bytes) = self {
            return Cow::Borrowed(bytes);
        }
        match self.text() {
            Cow::Borrowed(text) => Cow::Borrowed(text.as_bytes()),
            Cow::Owned(text) => Cow::Owned(text.into_bytes()),
        }
    }

    pub fn json(&self) -> Cow<'_, str> {
        match self {
            Value::Json(json) => Cow::Borrowed(json),
            other => json::quote(&other.text()).into(),
        }
    }
}
