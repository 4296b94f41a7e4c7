//! Rows of `events`.

pub mod event_types;
pub mod publisher_ids;
pub mod references;
pub mod seen_types;

use crate::base::trace::TraceParent;
use std::sync::Arc;

use uuid::Uuid;

use super::merchants::erasure;
use super::sql::{Database, On, Query, Result, Row, Rows, Tx, Value, unindexed_text};
use crate::base::crypto::{Cipher, SEALED, Sealer};
use crate::base::id;
use crate::base::page::{Cursor, Page, Paging};
use crate::base::time::{Period, Time};
use crate::domain::access::key::Scope;
use crate::domain::events::event::{Content, Event};
use crate::domain::events::reference;
use crate::domain::history::search::EventFilter;

/// A page of large events ends early rather than pass this.
const PAGE_BYTES: usize = 8 << 20;

/// A type with fewer events than this is quicker to search by than the merchant.
const RARE: usize = 2000;

const REFERENCES_A_READ: usize = 1000;

/// What `read_event` needs, but for `data`.
pub const COLUMNS: &str = "uid, id, idempotency_key, merchant_id, type, livemode, test, ordering_key, deliver_at, \
    callback_url, refs, channels, place, erased_at, traceparent, occurred_at";

pub fn rows() -> Rows {
    let columns = "uid, created_at, merchant_id, id, type, livemode, test, idempotency_key, ordering_key, deliver_at, callback_url, data, refs, channels, place, traceparent, occurred_at, parent_uid";
    Rows::new("events", columns)
}

pub fn row(
    event: &Event,
    idempotency_key: Option<&Arc<str>>,
    parent_uid: Option<Uuid>,
    sealer: Option<&Sealer>,
) -> [Value; 18] {
    let (content, sealed) = (&event.content, |text: Option<&Arc<str>>| Value::from(text).sealed(sealer, event.uid));
    [
        event.uid.into(),
        event.created_at().into(),
        (&content.merchant_id).into(),
        (id::uid_behind(&event.id) != Some(event.uid)).then_some(&event.id).into(),
        (&content.event_type).into(),
        content.livemode.into(),
        event.test.into(),
        idempotency_key.into(),
        content.ordering_key.as_ref().into(),
        content.deliver_at.into(),
        sealed(content.callback_url.as_ref()),
        sealed(Some(&content.data)),
        sealed(content.references.as_ref()),
        Value::list(&content.channels),
        event.logical_time.into(),
        content.trace.map(|trace| trace.to_string()).into(),
        content.occurred_at.into(),
        parent_uid.into(),
    ]
}

pub fn read_id(row: &Row, column: &str, uid: Uuid) -> Result<Arc<str>> {
    Ok(row.get::<Option<&str>>(column)?.map_or_else(|| id::of_event(uid), Arc::from))
}

pub fn read_trace(row: &Row) -> Result<Option<TraceParent>> {
    Ok(row.get::<Option<&str>>("traceparent")?.and_then(TraceParent::parse))
}

pub fn read_event(row: &Row, cipher: &Cipher) -> Result<Event> {
    let uid = row.get("uid")?;
    let opened = |column| row.opened(column, cipher, uid).map(|text| text.map(Arc::from));
    let text = |column| row.get::<&str>(column).map(Arc::from);
    let optional_text = |column| row.get::<Option<&str>>(column).map(|text| text.map(Arc::from));
    let content = Content {
        merchant_id: text("merchant_id")?,
        event_type: text("type")?,
        data: opened("data")?.unwrap_or_default(),
        livemode: row.get("livemode")?,
        ordering_key: optional_text("ordering_key")?,
        deliver_at: row.optional_time("deliver_at")?,
        occurred_at: row.optional_time("occurred_at")?,
        callback_url: opened("callback_url")?,
        references: opened("refs")?,
        channels: row.list("channels")?,
        erased: row.optional_time("erased_at")?.is_some(),
        trace: read_trace(row)?,
        on_behalf_of: None,
    };
    Ok(Event {
        uid,
        id: read_id(row, "id", uid)?,
        test: row.get("test")?,
        logical_time: row.optional_time("place")?,
        content,
    })
}

/// Every UUID made in the period, and less than `before`, lies strictly between these.
pub fn bounds(period: Period, before: Option<Uuid>) -> (Uuid, Uuid) {
    let end = period.until.map_or(Uuid::max(), id::first_at);
    (period.since.map_or(Uuid::nil(), id::first_at), before.map_or(end, |before| before.min(end)))
}

/// The uids of the newest events that pass the filter, less those that are being erased.
pub async fn find(
    mut on: On<'_>,
    scope: &Scope,
    filter: &EventFilter,
    before: Option<Uuid>,
    limit: usize,
) -> Result<Vec<Uuid>> {
    let ((start, end), erased) = (bounds(filter.period, before), erasure::ends((&mut on).into()).await?);
    let start = scope.merchant_id().and_then(|id| erased.get(id)).map_or(start, |erased| start.max(*erased));
    let spared = (*scope == Scope::All && !erased.is_empty()).then(|| format!("AND {}", erasure::spared("events")));
    let search =
        Search { merchant_id: scope.merchant_id(), filter, start, end, spared: spared.unwrap_or_default(), limit };
    match (&filter.id, filter.livemode) {
        _ if filter.reference.is_some() => search.by_reference(on).await,
        (Some(event_id), _) => search.by_id(on, event_id).await,
        (None, Some(false)) => search.of_tests(&on).map(on, |row| row.get("uid")).await,
        (None, _) => search.newest(on).await,
    }
}

struct Search<'a> {
    merchant_id: Option<&'a str>,
    filter: &'a EventFilter,
    start: Uuid,
    end: Uuid,
    /// A further condition, if any.
    spared: String,
    limit: usize,
}

impl Search<'_> {
    /// Adds the conditions that no index is to serve.
    fn sift(&self, query: Query, merchant_id: Option<&str>, event_type: Option<&str>) -> Query {
        let [type_is, merchant_is] = ["type", "merchant_id"].map(|column| unindexed_text(column) + " =");
        query.and(&merchant_is, merchant_id).and(&type_is, event_type).push(&self.spared)
    }

    async fn by_id(&self, mut on: On<'_>, event_id: &str) -> Result<Vec<Uuid>> {
        let (event_type, livemode) = (self.filter.event_type.as_deref(), self.filter.livemode);
        // Merchants may share an id, but few do.
        let chosen = on.query("SELECT uid FROM events WHERE").push(&on.dialect().leading("id", "$1")).bind(event_id);
        let chosen = self.sift(chosen.and("merchant_id =", self.merchant_id), None, event_type);
        let mut uids: Vec<Uuid> =
            chosen.and("livemode =", livemode).push("ORDER BY id").map(&mut on, |row| row.get("uid")).await?;
        if let Some(uid) = id::uid_behind(event_id) {
            let given = on.query("SELECT uid FROM events WHERE uid = $1 AND id IS NULL").bind(uid);
            let given = self.sift(given, self.merchant_id, event_type).and("livemode =", livemode);
            uids.extend(given.optional(on).await?.map(|_| uid));
        }
        uids.retain(|uid| self.start < *uid && *uid < self.end);
        uids.sort_unstable_by(|a, b| b.cmp(a));
        uids.truncate(self.limit);
        Ok(uids)
    }

    async fn by_reference(&self, mut on: On<'_>) -> Result<Vec<Uuid>> {
        let (filter, mut found, mut end) = (self.filter, Vec::new(), self.end);
        let (wanted, cipher) = (filter.reference.as_deref().unwrap_or_default().trim(), on.cipher());
        let (hash, sealer) = (reference::hash(wanted), cipher.sealer());
        loop {
            let uids =
                references::newest((&mut on).into(), hash, sealer.as_ref(), (self.start, end), REFERENCES_A_READ)
                    .await?;
            let query =
                on.query("SELECT uid, id, refs, erased_at FROM events WHERE").one_of("uid", uids.iter().copied());
            let query = self
                .sift(query, self.merchant_id, filter.event_type.as_deref())
                .and("coalesce(livemode, FALSE) =", filter.livemode);
            for row in query.push("ORDER BY uid DESC").all(&mut on).await? {
                let uid = row.get("uid")?;
                let is_known = match (row.optional_time("erased_at")?, &filter.redaction) {
                    // An erased event is found only by its own references, and not by values of its data.
                    (Some(_), _) => {
                        reference::own(row.opened("refs", &cipher, uid)?.as_deref()).any(|own| own == wanted)
                    }
                    (None, Some(redaction)) if found.len() < self.limit => {
                        let event = by_uids((&mut on).into(), vec![uid]).await?.pop();
                        event.is_some_and(|event| {
                            redaction.references(event.content).iter().any(|shown| shown.trim() == wanted)
                        })
                    }
                    (None, _) => true,
                };
                let id = read_id(&row, "id", uid)?;
                found.extend((is_known && filter.id.as_deref().is_none_or(|wanted| wanted == &*id)).then_some(uid));
            }
            match uids.last() {
                Some(oldest) if uids.len() == REFERENCES_A_READ && found.len() < self.limit => end = *oldest,
                _ => return Ok(found.into_iter().take(self.limit).collect()),
            }
        }
    }

    fn of_tests(&self, on: &On<'_>) -> Query {
        let query = on.query("SELECT uid FROM events WHERE NOT livemode AND uid > $1 AND uid < $2");
        let query = self.sift(query.bind(self.start).bind(self.end), None, self.filter.event_type.as_deref());
        query.newest_of_merchant(self.merchant_id, "uid", self.limit)
    }

    /// By the index of the type, or of the merchant if that is quicker.
    async fn newest(&self, mut on: On<'_>) -> Result<Vec<Uuid>> {
        let (dialect, event_type, limit) = (on.dialect(), self.filter.event_type.as_deref(), self.limit);
        let in_range = |on: &On<'_>| {
            on.query("SELECT uid FROM events WHERE uid > $1 AND uid < $2").bind(self.start).bind(self.end)
        };
        let ordered =
            |mut query: Query| match event_type.map(|event_type| dialect.leading("type", &query.param(event_type))) {
                Some(of_type) => query.push(&format!("AND {of_type} ORDER BY type DESC, uid DESC")),
                None => query.push("ORDER BY uid DESC"),
            };
        let sifted = self.sift(in_range(&on), self.merchant_id, None).and("livemode =", self.filter.livemode);
        let mut query = ordered(sifted).push(&format!("LIMIT {limit}"));
        if let Some(merchant_id) = self.merchant_id {
            let probe = ordered(in_range(&on)).push(&format!("LIMIT 1 OFFSET {RARE}"));
            if event_type.is_none() || probe.optional(&mut on).await?.is_some() {
                let mut condition = "uid > $2 AND uid < $3 AND coalesce(type = $4, TRUE)".to_owned();
                condition.extend(
                    self.filter.livemode.map(|_| " AND (SELECT livemode FROM events e WHERE e.uid = listed.uid)"),
                );
                let select = on.query(dialect.uids_of_merchant(&condition, "DESC", limit));
                query = select.bind(merchant_id).bind(self.start).bind(self.end).bind(event_type);
            }
        }
        query.map(on, |row| row.get("uid")).await
    }
}

pub async fn list(db: &Database, scope: &Scope, filter: &EventFilter, paging: Paging) -> Result<Page<Event>> {
    let uids = find(db.into(), scope, filter, paging.before(), paging.rows()).await?;
    read_page(db, paging.page(uids, |uid| *uid)).await
}

/// Some of the newest events before this uid, newest first.
pub async fn some_before(db: &Database, before: Uuid) -> Result<Vec<Event>> {
    let uids = db.query("SELECT uid FROM events WHERE uid < $1 ORDER BY uid DESC LIMIT 1000").bind(before);
    Ok(read_page(db, Page { data: uids.map(db, |row| row.get("uid")).await?, next_cursor: None }).await?.data)
}

/// Ends early if the events are large.
pub async fn read_page(db: &Database, mut page: Page<Uuid>) -> Result<Page<Event>> {
    let sizes = db.query("SELECT uid, octet_length(data) + CAST(0 AS BIGINT) AS size FROM events WHERE");
    let sizes = sizes.one_of("uid", page.data.iter().copied()).push("ORDER BY uid DESC");
    let mut bytes = 0;
    for (uid, size) in sizes.map(db, |row| Ok((row.get::<Uuid>("uid")?, row.number::<usize>("size")?))).await? {
        bytes += size;
        if bytes > PAGE_BYTES {
            page.data.retain(|kept| *kept >= uid);
            page.next_cursor = Some(Cursor(uid));
            break;
        }
    }
    Ok(Page { data: by_uids(db.into(), page.data).await?, next_cursor: page.next_cursor })
}

/// Newest first, however large they are.
pub async fn by_uids(on: On<'_>, uids: Vec<Uuid>) -> Result<Vec<Event>> {
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let (query, cipher) = (on.query(format!("SELECT {COLUMNS}, data FROM events WHERE")), on.cipher());
    query.one_of("uid", uids).push("ORDER BY uid DESC").map(on, |row| read_event(row, &cipher)).await
}

/// For when their keys are lost. A dispatcher then cancels what waits of them.
pub async fn erase_sealed(tx: &mut Tx, now: Time) -> Result<()> {
    let sql = format!(
        "UPDATE events SET data = '{{}}', callback_url = NULL, refs = NULL, erased_at = coalesce(erased_at, $1)
         WHERE data LIKE '{SEALED}%' OR refs LIKE '{SEALED}%'"
    );
    tx.query(sql).bind(now).execute(tx).await.map(drop)
}

pub async fn erase_references(tx: &mut Tx, uid: Uuid) -> Result<()> {
    tx.query("UPDATE events SET refs = NULL WHERE uid = $1").bind(uid).execute(tx).await.map(drop)
}

/// False if it had been erased already.
pub async fn erase_data(tx: &mut Tx, uid: Uuid, now: Time) -> Result<bool> {
    let sql = "UPDATE events SET data = '{}', callback_url = NULL, erased_at = coalesce(erased_at, $1)
        WHERE uid = $2 RETURNING erased_at";
    Ok(tx.query(sql).bind(now).bind(uid).map(tx, |row| row.time("erased_at")).await? == [now])
}

pub async fn is_erased(tx: &mut Tx, uid: Uuid) -> Result<bool> {
    Ok(tx
        .query("SELECT uid FROM events WHERE uid = $1 AND erased_at IS NOT NULL")
        .bind(uid)
        .optional(tx)
        .await?
        .is_some())
}

/// The least uid of all.
pub async fn first(db: &Database) -> Result<Option<Uuid>> {
    Ok(db.query("SELECT uid FROM events ORDER BY uid LIMIT 1").map(db, |row| row.get("uid")).await?.pop())
}

/// `None` if the event or its data has been erased.
pub async fn data(on: On<'_>, uid: Uuid) -> Result<Option<Arc<str>>> {
    let query = on.query("SELECT data FROM events WHERE uid = $1 AND erased_at IS NULL").bind(uid);
    let cipher = on.cipher();
    Ok(query.map(on, |row| Ok(row.opened("data", &cipher, uid)?.map(Arc::from))).await?.pop().flatten())
}

/// The greatest uid from before this time.
pub async fn last_before(on: On<'_>, time: Time) -> Result<Option<Uuid>> {
    let query = on.query("SELECT uid FROM events WHERE uid < $1 ORDER BY uid DESC LIMIT 1").bind(id::first_at(time));
    Ok(query.map(on, |row| row.get("uid")).await?.pop())
}

/// The uid of the merchant's newest event.
pub async fn last_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<Option<Uuid>> {
    let last = tx.query(tx.dialect().uids_of_merchant("TRUE", "DESC", 1)).bind(merchant_id);
    Ok(last.map(tx, |row| row.get("uid")).await?.pop())
}
