//! Rows of `events`.

use std::sync::Arc;

use uuid::Uuid;

use crate::base::id;
use crate::base::page::{Cursor, Page, Paging};
use crate::base::time::Period;
use crate::domain::event::{Content, Event};
use crate::domain::key::Scope;
use crate::domain::search::EventFilter;
use crate::store::sql::{Database, On, Result, Row, Rows, Tx, Value, unindexed_text};

/// A page of large events ends early rather than pass this.
const PAGE_BYTES: usize = 8 << 20;

/// A type with fewer events than this is quicker to search by than the merchant.
const RARE: usize = 2000;

pub fn rows() -> Rows {
    let columns = "uid, created_at, merchant_id, id, type, livemode, test, idempotency_key, ordering_key, deliver_at, callback_url, data";
    Rows::new("events", columns)
}

pub fn row(event: &Event, idempotency_key: Option<&Arc<str>>) -> [Value; 12] {
    let content = &event.content;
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
        content.callback_url.as_ref().into(),
        (&content.data).into(),
    ]
}

pub fn read_id(row: &Row, column: &str, uid: Uuid) -> Result<Arc<str>> {
    Ok(row.get::<Option<&str>>(column)?.map_or_else(|| id::of_event(uid), Arc::from))
}

pub fn read_event(row: &Row) -> Result<Event> {
    let text = |column| row.get::<&str>(column).map(Arc::from);
    let optional_text = |column| row.get::<Option<&str>>(column).map(|text| text.map(Arc::from));
    let content = Content {
        merchant_id: text("merchant_id")?,
        event_type: text("type")?,
        data: text("data")?,
        livemode: row.get("livemode")?,
        ordering_key: optional_text("ordering_key")?,
        deliver_at: row.optional_time("deliver_at")?,
        callback_url: optional_text("callback_url")?,
    };
    let uid = row.get("uid")?;
    Ok(Event { uid, id: read_id(row, "id", uid)?, test: row.get("test")?, content })
}

/// Every UUID made in the period, and less than `before`, lies strictly between these.
pub fn bounds(period: Period, before: Option<Uuid>) -> (Uuid, Uuid) {
    let end = period.until.map_or(Uuid::max(), id::first_at);
    (period.since.map_or(Uuid::nil(), id::first_at), before.map_or(end, |before| before.min(end)))
}

/// The uids of the newest events that pass the filter.
pub async fn find(
    mut on: On<'_>,
    scope: &Scope,
    filter: &EventFilter,
    before: Option<Uuid>,
    limit: usize,
) -> Result<Vec<Uuid>> {
    let (dialect, (start, end)) = (on.dialect(), bounds(filter.period, before));
    let [type_is, merchant_is] = ["type", "merchant_id"].map(|column| unindexed_text(column) + " =");
    if let Some(event_id) = &filter.id {
        // Merchants may share an id, but few do.
        let chosen =
            on.query("SELECT uid FROM events WHERE").push(&dialect.leading("id", "$1")).bind(event_id.as_str());
        let chosen = chosen
            .and("merchant_id =", scope.merchant_id())
            .and(&type_is, filter.event_type.as_deref())
            .push("ORDER BY id");
        let mut uids: Vec<Uuid> = chosen.map(&mut on, |row| row.get("uid")).await?;
        if let Some(uid) = id::uid_behind(event_id) {
            let given = on.query("SELECT uid FROM events WHERE uid = $1 AND id IS NULL").bind(uid);
            let given = given.and(&merchant_is, scope.merchant_id()).and(&type_is, filter.event_type.as_deref());
            uids.extend(given.optional(on).await?.map(|_| uid));
        }
        uids.retain(|uid| start < *uid && *uid < end);
        uids.sort_unstable_by(|a, b| b.cmp(a));
        uids.truncate(limit);
        return Ok(uids);
    }
    let newest = |on: &On<'_>, rest: &str, merchant_id: Option<&str>| {
        let query = on.query("SELECT uid FROM events WHERE uid > $1 AND uid < $2").bind(start).bind(end);
        let Some(event_type) = filter.event_type.as_deref() else { return query.push("ORDER BY uid DESC").push(rest) };
        let query = query.push("AND").push(&dialect.leading("type", "$3")).bind(event_type);
        query.and(&merchant_is, merchant_id).push("ORDER BY type DESC, uid DESC").push(rest)
    };
    let mut query = newest(&on, &format!("LIMIT {limit}"), scope.merchant_id());
    if let Some(merchant_id) = scope.merchant_id() {
        let probe = newest(&on, &format!("LIMIT 1 OFFSET {RARE}"), None);
        if filter.event_type.is_none() || probe.optional(&mut on).await?.is_some() {
            let condition = "uid > $2 AND uid < $3 AND coalesce(type = $4, TRUE)";
            let select = on.query(dialect.uids_of_merchant(condition, "DESC", limit));
            query = select.bind(merchant_id).bind(start).bind(end).bind(filter.event_type.as_deref());
        }
    }
    query.map(on, |row| row.get("uid")).await
}

pub async fn list(db: &Database, scope: &Scope, filter: &EventFilter, paging: Paging) -> Result<Page<Event>> {
    let uids = find(db.into(), scope, filter, paging.before(), paging.rows()).await?;
    let mut page = paging.page(uids, |uid| *uid);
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
    let events = db.query("SELECT * FROM events WHERE").one_of("uid", page.data).push("ORDER BY uid DESC");
    Ok(Page { data: events.map(db, read_event).await?, next_cursor: page.next_cursor })
}

/// `None` if the event has been erased.
pub async fn data(db: &Database, uid: Uuid) -> Result<Option<Arc<str>>> {
    let query = db.query("SELECT data FROM events WHERE uid = $1").bind(uid);
    Ok(query.map(db, |row| row.get::<&str>("data").map(Arc::from)).await?.pop())
}

/// The uid of the merchant's newest event.
pub async fn last_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<Option<Uuid>> {
    let last = tx.query(tx.dialect().uids_of_merchant("TRUE", "DESC", 1)).bind(merchant_id);
    Ok(last.map(tx, |row| row.get("uid")).await?.pop())
}
