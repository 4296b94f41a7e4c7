//! Query results.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;

use serde::de::DeserializeOwned;
use sqlx::postgres::PgRow;
use sqlx::{Decode, Postgres, Row as _, Type};
use uuid::Uuid;

use super::sqlite::{FromCell, SqliteRow};
use super::{Result, StoreError};
use crate::base::crypto::{Cipher, Shut};
use crate::base::time::Time;

pub enum Row {
    Sqlite(SqliteRow),
    Postgres(PgRow),
}

fn unreadable(column: &str, cause: impl Display) -> StoreError {
    StoreError::Unreadable(format!("{column}: {cause}"))
}

pub fn shown(stored: &str, cipher: &Cipher, row: Uuid) -> String {
    match cipher.open_text(stored, row) {
        Ok(text) => text.into_owned(),
        Err(Shut::MissingKey(id)) => format!("(sealed with the data key {id}, which is missing)"),
        Err(Shut::Damaged) => stored.to_owned(),
    }
}

impl Row {
    pub fn get<'r, T>(&'r self, column: &str) -> Result<T>
    where
        T: FromCell<'r> + Decode<'r, Postgres> + Type<Postgres>,
    {
        match self {
            Row::Sqlite(row) => row.get(column).map_err(|error| unreadable(column, error)),
            Row::Postgres(row) => row.try_get(column).map_err(|error| unreadable(column, error)),
        }
    }

    pub fn optional_number<T: TryFrom<i64, Error: Display>>(&self, column: &str) -> Result<Option<T>> {
        self.get::<Option<i64>>(column)?.map(T::try_from).transpose().map_err(|error| unreadable(column, error))
    }

    pub fn number<T: TryFrom<i64, Error: Display>>(&self, column: &str) -> Result<T> {
        self.optional_number(column)?.ok_or_else(|| unreadable(column, "NULL"))
    }

    pub fn time(&self, column: &str) -> Result<Time> {
        self.get(column).map(Time)
    }

    pub fn optional_time(&self, column: &str) -> Result<Option<Time>> {
        Ok(self.get::<Option<i64>>(column)?.map(Time))
    }

    pub fn optional_name<T: FromStr<Err: Display>>(&self, column: &str) -> Result<Option<T>> {
        self.get::<Option<&str>>(column)?.map(str::parse).transpose().map_err(|error| unreadable(column, error))
    }

    pub fn name<T: FromStr<Err: Display>>(&self, column: &str) -> Result<T> {
        self.optional_name(column)?.ok_or_else(|| unreadable(column, "NULL"))
    }

    /// What `Value::sealed` wrote.
    pub fn opened(&self, column: &str, cipher: &Cipher, row: Uuid) -> Result<Option<Cow<'_, str>>> {
        self.get::<Option<&str>>(column)?.map(|text| cipher.open_text(text, row)).transpose().map_err(|shut| match shut
        {
            Shut::MissingKey(id) => StoreError::MissingKey(id),
            Shut::Damaged => unreadable(column, "its seal is broken"),
        })
    }

    /// As `opened`, for a text that is only shown. It never fails for its content, which a receiver may have chosen.
    pub fn shown(&self, column: &str, cipher: &Cipher, row: Uuid) -> Result<Option<String>> {
        Ok(self.get::<Option<&str>>(column)?.map(|text| shown(text, cipher, row)))
    }

    /// What `Value::list` wrote.
    pub fn list(&self, column: &str) -> Result<Vec<String>> {
        if self.get::<Option<&str>>(column)?.is_none() { Ok(Vec::new()) } else { self.json(column) }
    }

    /// A NULL reads as JSON's `null`.
    pub fn json<T: DeserializeOwned>(&self, column: &str) -> Result<T> {
        let text = self.get::<Option<&str>>(column)?.unwrap_or("null");
        serde_json::from_str(text).map_err(|error| unreadable(column, error))
    }
}
