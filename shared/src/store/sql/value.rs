//! Query arguments.

use std::sync::Arc;

use rusqlite::types::{ToSql, ToSqlOutput, ValueRef};
use sqlx::Arguments;
use sqlx::error::BoxDynError;
use sqlx::postgres::PgArguments;
use uuid::Uuid;

use crate::base::crypto::Sealer;
use crate::base::time::Time;

/// A NULL keeps its type, which PostgreSQL needs.
#[derive(Debug, Clone)]
pub enum Value {
    Int(Option<i64>),
    Bool(Option<bool>),
    Text(Option<Arc<str>>),
    Bytes(Option<Vec<u8>>),
    Uuid(Option<Uuid>),
    /// A PostgreSQL array of values of one kind.
    Array(Vec<Value>),
}

macro_rules! values {
    ($($source:ty => $kind:ident($convert:expr),)+) => {$(
        impl From<$source> for Value {
            fn from(value: $source) -> Value {
                Some(value).into()
            }
        }

        impl From<Option<$source>> for Value {
            fn from(value: Option<$source>) -> Value {
                Value::$kind(value.map($convert))
            }
        }
    )+};
}

values! {
    i64 => Int(Into::into),
    u32 => Int(Into::into),
    u16 => Int(Into::into),
    usize => Int(|count| i64::try_from(count).unwrap_or(i64::MAX)),
    Time => Int(|time| time.0),
    bool => Bool(Into::into),
    &str => Text(Into::into),
    String => Text(Into::into),
    &Arc<str> => Text(Arc::clone),
    Vec<u8> => Bytes(Into::into),
    Uuid => Uuid(Into::into),
}

impl ToSql for Value {
    fn to_sql(&self) -> rusqlite::Result<ToSqlOutput<'_>> {
        let value = match self {
            Value::Int(value) => value.map(ValueRef::Integer),
            Value::Bool(value) => value.map(|value| ValueRef::Integer(value.into())),
            Value::Text(value) => value.as_deref().map(Into::into),
            Value::Bytes(value) => value.as_deref().map(ValueRef::Blob),
            Value::Uuid(value) => value.as_ref().map(|id| ValueRef::Blob(id.as_bytes())),
            Value::Array(_) => return Err(rusqlite::Error::ToSqlConversionFailure("SQLite has no arrays".into())),
        };
        Ok(ToSqlOutput::Borrowed(value.unwrap_or(ValueRef::Null)))
    }
}

impl Value {
    /// A JSON array, or NULL for an empty one.
    pub fn list(texts: &[String]) -> Value {
        (!texts.is_empty()).then(|| serde_json::json!(texts).to_string()).into()
    }

    /// Seals a text that is not empty, for the row with this id.
    pub fn sealed(self, sealer: Option<&Sealer>, row: Uuid) -> Value {
        match (&self, sealer) {
            (Value::Text(Some(text)), Some(sealer)) if !text.is_empty() => sealer.seal_text(text, row).into(),
            _ => self,
        }
    }

    pub(super) fn add_to_postgres(&self, arguments: &mut PgArguments) -> Result<(), BoxDynError> {
        macro_rules! array {
            ($values:ident, $kind:ident, $borrow:ident) => {{
                let items = $values.iter().map(|value| match value {
                    Value::$kind(item) => Ok(item.$borrow()),
                    _ => Err("an array holds values of two kinds"),
                });
                arguments.add(items.collect::<Result<Vec<_>, _>>()?)
            }};
        }
        match self {
            Value::Int(value) => arguments.add(value),
            Value::Bool(value) => arguments.add(value),
            Value::Text(value) => arguments.add(value.as_deref()),
            Value::Bytes(value) => arguments.add(value),
            Value::Uuid(value) => arguments.add(value),
            Value::Array(values) => match values.first() {
                Some(Value::Int(_)) => array!(values, Int, to_owned),
                Some(Value::Bool(_)) => array!(values, Bool, to_owned),
                Some(Value::Text(_)) => array!(values, Text, as_deref),
                Some(Value::Bytes(_)) => array!(values, Bytes, as_deref),
                Some(Value::Uuid(_)) => array!(values, Uuid, to_owned),
                Some(Value::Array(_)) | None => Err("an array needs a first value to give its type".into()),
            },
        }
    }

    pub(super) fn postgres_type(&self) -> String {
        match self {
            Value::Int(_) => "bigint".to_owned(),
            Value::Bool(_) => "boolean".to_owned(),
            Value::Text(_) => "text".to_owned(),
            Value::Bytes(_) => "bytea".to_owned(),
            Value::Uuid(_) => "uuid".to_owned(),
            Value::Array(values) => values.first().map(Value::postgres_type).unwrap_or_default() + "[]",
        }
    }

    /// How it travels inside a JSON argument to SQLite; `is_binary` values go as hexadecimal.
    pub(super) fn to_json(&self) -> serde_json::Value {
        match self {
            Value::Int(value) => (*value).into(),
            Value::Bool(value) => (*value).into(),
            Value::Text(value) => value.as_deref().into(),
            Value::Bytes(value) => value.as_ref().map(hex::encode).into(),
            Value::Uuid(value) => value.map(|id| id.simple().to_string()).into(),
            Value::Array(values) => values.iter().map(Value::to_json).collect(),
        }
    }

    pub(super) fn is_binary(&self) -> bool {
        matches!(self, Value::Bytes(_) | Value::Uuid(_))
    }
}
