//! Svix's lists, which can be walked both ways. An iterator is an item's key, after a `-` for the way back.

use std::time::Duration;

use payhook_shared::id;
use payhook_shared::page::{Cursor, Page};
use payhook_shared::time::{Period, Time};
use serde::Serialize;
use uuid::Uuid;

use super::conventions::Query;
use crate::problem::{Problem, Result};
use crate::request::params::within;

/// A filter that few items pass gets a short page after this many reads.
const MOST_READS: usize = 40;
const LARGEST_READ: u32 = 200;

/// A page of large messages ends early too.
const PAGE_BYTES: usize = 8 << 20;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct List<T> {
    data: Vec<T>,
    iterator: Option<String>,
    prev_iterator: Option<String>,
    done: bool,
}

/// Keys sort as their items do.
pub type Keyed<T> = (String, T);

pub fn key(id: Uuid, number: u32) -> String {
    format!("{}{number:08x}", id.simple())
}

fn size<T: Serialize>(items: &[Keyed<T>]) -> usize {
    items.iter().map(|(_, item)| serde_json::to_vec(item).map_or(0, |json| json.len())).sum()
}

pub struct Walk {
    pub limit: usize,
    from: Option<String>,
    is_backward: bool,
}

/// One read of a log that is stored newest first.
pub struct Read {
    pub period: Period,
    pub cursor: Option<String>,
    pub limit: Option<u32>,
}

impl Walk {
    pub fn of(query: &Query) -> Result<Walk> {
        let limit = within("limit", query.parse("limit")?.unwrap_or(50), 1, 250)? as usize;
        let given = query.text("iterator");
        let back = given.and_then(|iterator| iterator.strip_prefix('-'));
        Ok(Walk { limit, from: back.or(given).map(str::to_owned), is_backward: back.is_some() })
    }

    /// The id in the iterator's key.
    pub fn start(&self) -> Result<Option<Uuid>> {
        let id = self.from.as_ref().map(|key| key.get(..32).and_then(|id| id.parse().ok()));
        id.map(|id| id.ok_or_else(|| Problem::invalid("iterator", "is not one from this list"))).transpose()
    }

    /// Whether this walk meets the keys from the least on, in a list whose `order` is ascending by `default` or not.
    pub fn ascends(&self, query: &Query, default: bool) -> Result<bool> {
        match query.text("order") {
            None => Ok(default != self.is_backward),
            Some(order @ ("ascending" | "descending")) => Ok((order == "ascending") != self.is_backward),
            Some(_) => Err(Problem::invalid("order", "must be ascending or descending")),
        }
    }

    /// The page, from all that lie next in the walk's way and at least one more if there is one.
    pub fn among<T>(&self, mut items: Vec<Keyed<T>>, ascends: bool) -> List<T> {
        items.retain(|(key, _)| self.lies_ahead(key, ascends));
        items.sort_by(|(one, _), (other, _)| if ascends { one.cmp(other) } else { other.cmp(one) });
        let done = items.len() <= self.limit;
        items.truncate(self.limit);
        if self.is_backward {
            items.reverse();
        }
        let (iterator, prev_iterator) =
            (items.last().map(|(key, _)| key.clone()), items.first().map(|(key, _)| format!("-{key}")));
        // Whoever polls for newer items keeps their place.
        let prev_iterator =
            prev_iterator.or(self.from.as_ref().filter(|_| self.is_backward).map(|key| format!("-{key}")));
        List { data: items.into_iter().map(|(_, item)| item).collect(), iterator, prev_iterator, done }
    }

    fn lies_ahead(&self, key: &str, ascends: bool) -> bool {
        self.from.as_deref().is_none_or(|from| if ascends { key > from } else { key < from })
    }

    /// A page of a log, newest first. `read` may leave items out, or give several for one of the log's.
    pub async fn through<T: Serialize>(
        &self,
        period: Period,
        now: Time,
        read: impl AsyncFn(Read) -> Result<Page<Keyed<T>>>,
    ) -> Result<List<T>> {
        let (start, mut found, mut bytes) = (self.start()?, Vec::new(), 0);
        if let Some(start) = start.filter(|_| self.is_backward) {
            return self
                .back_through(period.since.max(Some(id::time_of(start))).unwrap_or(now), period.until, now, read)
                .await;
        }
        let mut cursor = start.map(|id| Cursor::from(Uuid::from_u128(id.as_u128().saturating_add(1))));
        for _ in 0..MOST_READS {
            let limit = Some((self.limit as u32 + 2).clamp(25, LARGEST_READ));
            let page = read(Read { period, cursor: cursor.map(|cursor| cursor.to_string()), limit }).await?;
            bytes += size(&page.data);
            found.extend(page.data.into_iter().filter(|(key, _)| self.lies_ahead(key, false)));
            cursor = page.next_cursor;
            if cursor.is_none() || found.len() > self.limit {
                return Ok(self.among(found, false));
            } else if bytes > PAGE_BYTES {
                break;
            }
        }
        Ok(List { iterator: cursor.map(|cursor| key(cursor.into(), 0)), done: false, ..self.among(found, false) })
    }

    /// The log cannot be read oldest first, so this reads spans of time, narrowed until one read holds a span.
    async fn back_through<T: Serialize>(
        &self,
        mut since: Time,
        until: Option<Time>,
        now: Time,
        read: impl AsyncFn(Read) -> Result<Page<Keyed<T>>>,
    ) -> Result<List<T>> {
        // Another node's clock may be ahead.
        let end = until.unwrap_or(now + Duration::from_secs(24 * 3600));
        let (mut span, mut cursor, mut found, mut bytes) = (end.0 - since.0, None, Vec::new(), 0);
        for reads in 0.. {
            if since >= end || (cursor.is_none() && found.len() > self.limit) {
                break;
            } else if cursor.is_none() && (reads >= 4 * MOST_READS || bytes > PAGE_BYTES) {
                let reached =
                    key(Uuid::from_u128((since.0 as u128) << 80), 0).max(self.from.clone().unwrap_or_default());
                return Ok(List { prev_iterator: Some(format!("-{reached}")), done: false, ..self.among(found, true) });
            }
            let period = Period { since: Some(since), until: Some(end.min(Time(since.0 + span))) };
            let page = read(Read { period, cursor: cursor.take(), limit: Some(LARGEST_READ) }).await?;
            if page.next_cursor.is_some() && span > 1 {
                span = (span / 16).max(1);
                continue;
            }
            bytes += size(&page.data);
            found.extend(page.data.into_iter().filter(|(key, _)| self.lies_ahead(key, true)));
            cursor = page.next_cursor.map(|cursor| cursor.to_string());
            if cursor.is_none() {
                (since, span) = (Time(since.0 + span), span * 4);
            }
        }
        Ok(self.among(found, true))
    }
}

/// Both ends are left out.
pub fn period(query: &Query) -> Result<Period> {
    let (after, before): (Option<Time>, Option<Time>) = (query.parse("after")?, query.parse("before")?);
    let since = after.map(|after| Time(after.0 + 1));
    Ok(Period { since, until: before.map(|before| since.map_or(before, |since| before.max(since))) })
}
