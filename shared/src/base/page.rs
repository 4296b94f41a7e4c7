//! Keyset paging.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Serialize, Serializer};
use utoipa::ToSchema;
use uuid::Uuid;

/// The key of the last item on a page.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Cursor(pub(crate) Uuid);

#[derive(Debug, thiserror::Error)]
#[error("is not a `nextCursor` from this list; leave it out to start at the first page")]
pub struct MalformedCursor;

impl FromStr for Cursor {
    type Err = MalformedCursor;

    fn from_str(text: &str) -> Result<Cursor, MalformedCursor> {
        let bytes = URL_SAFE_NO_PAD.decode(text.trim()).map_err(|_| MalformedCursor)?;
        Uuid::from_slice(&bytes).map(Cursor).map_err(|_| MalformedCursor)
    }
}

impl From<Uuid> for Cursor {
    fn from(last: Uuid) -> Cursor {
        Cursor(last)
    }
}

impl From<Cursor> for Uuid {
    fn from(cursor: Cursor) -> Uuid {
        cursor.0
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&URL_SAFE_NO_PAD.encode(self.0))
    }
}

impl Serialize for Cursor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Paging {
    pub limit: usize,
    pub cursor: Option<Cursor>,
}

impl Paging {
    pub fn first(limit: usize) -> Paging {
        Paging { limit, cursor: None }
    }

    pub(crate) fn before(self) -> Option<Uuid> {
        self.cursor.map(|cursor| cursor.0)
    }

    /// One more than the page holds, to learn whether another follows.
    pub(crate) fn rows(self) -> usize {
        self.limit + 1
    }

    /// The page of a list that is held whole, in any order.
    pub fn among<T>(self, mut all: Vec<T>, key: impl Fn(&T) -> Uuid) -> Page<T> {
        all.retain(|item| self.before().is_none_or(|before| key(item) < before));
        all.sort_by_key(|item| std::cmp::Reverse(key(item)));
        self.page(all, key)
    }

    pub(crate) fn page<T>(self, mut data: Vec<T>, key: impl Fn(&T) -> Uuid) -> Page<T> {
        let more = data.len() > self.limit;
        data.truncate(self.limit);
        Page { next_cursor: data.last().filter(|_| more).map(|last| Cursor(key(last))), data }
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Page<T> {
    /// Newest first.
    pub data: Vec<T>,
    /// Pass it as `cursor` for the next page; null on the last.
    #[schema(value_type = Option<String>)]
    pub next_cursor: Option<Cursor>,
}

impl<T> Page<T> {
    /// The page of two lists together, from a page of each that starts at the same place.
    pub(crate) fn merged(mut self, other: Page<T>, limit: usize, key: impl Fn(&T) -> Uuid) -> Page<T> {
        let end = self.next_cursor.into_iter().chain(other.next_cursor).max_by_key(|cursor| cursor.0);
        self.data.extend(other.data);
        self.data.retain(|item| end.is_none_or(|end| key(item) >= end.0));
        self.data.sort_by_key(|item| std::cmp::Reverse(key(item)));
        let page = Paging::first(limit).page(self.data, key);
        Page { next_cursor: page.next_cursor.or(end), ..page }
    }

    pub fn map<U>(self, convert: impl FnMut(T) -> U) -> Page<U> {
        Page { data: self.data.into_iter().map(convert).collect(), next_cursor: self.next_cursor }
    }
}
