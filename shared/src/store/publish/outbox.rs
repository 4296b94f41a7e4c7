//! Rows of the outbox, and those that were set aside.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use uuid::Uuid;

use crate::base::crypto::{Cipher, SEALED};
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::publish::outbox::{COLUMNS, OutboxRow, RejectedRow};
use crate::domain::publish::source::SourceMessage;
use crate::store::access::resealing::Table;
use crate::store::merchants::erasure;
use crate::store::sql::{Database, Dialect, On, Passing, Query, Result, Row, Rows, Tx, Value, shown};

const PRUNE_ROWS: usize = 200;

/// Of each value of a rejected row, in a list; and the most that is read of a sealed one.
const SHOWN_LENGTH: usize = 4096;
const SEALED_LENGTH: usize = 256 << 10;

/// Whose rows to take.
#[derive(Clone, Copy)]
pub enum Whose<'a> {
    Only(&'a str),
    AllBut(&'a [String]),
}

pub struct Outline {
    pub position: i64,
    /// As far as it can be told without checking the row.
    pub merchant_id: String,
    pub bytes: usize,
}

fn size_of_row(dialect: Dialect) -> String {
    let sizes = COLUMNS.map(|column| format!("coalesce(octet_length({}), 0)", dialect.outbox_text(column)));
    format!("CAST(0 AS BIGINT) + {}", sizes.join(" + "))
}

pub async fn size(tx: &mut Tx, position: i64) -> Result<Option<usize>> {
    let query =
        tx.query(format!("SELECT {} AS size FROM payhook_outbox WHERE position = $1", size_of_row(tx.dialect())));
    Ok(query.bind(position).map(tx, |row| row.number("size")).await?.pop())
}

/// The oldest rows.
pub async fn outlines(db: &Database, whose: Whose<'_>, limit: usize) -> Result<Vec<Outline>> {
    const MERCHANT: &str = "substr(trim(coalesce(merchant_id, '')), 1, 200)";
    let dialect = db.dialect();
    let merchant = dialect.bytes_of(MERCHANT);
    let query = db.query(format!("SELECT position, {merchant} AS merchant, {} AS size", size_of_row(dialect)));
    let query = query.push("FROM payhook_outbox WHERE position >= $1").bind(db.floor(Passing::Outbox));
    let query = match whose {
        Whose::Only(merchant_id) => query.and(&format!("{MERCHANT} ="), Some(merchant_id)),
        Whose::AllBut(others) => {
            others.iter().fold(query, |query, other| query.and(&format!("{MERCHANT} <>"), Some(other.as_str())))
        }
    };
    let read = |row: &Row| {
        let merchant_id = String::from_utf8_lossy(row.get("merchant")?).into_owned();
        Ok(Outline { position: row.get("position")?, merchant_id, bytes: row.number("size")? })
    };
    query.push(&format!("ORDER BY position LIMIT {limit}")).map(db, read).await
}

pub async fn read(on: On<'_>, positions: &[i64]) -> Result<Vec<OutboxRow>> {
    let dialect = on.dialect();
    let values = COLUMNS.map(|column| format!("{} AS {column}", dialect.bytes_of(&dialect.outbox_text(column))));
    let query = on.query(format!("SELECT position, {} FROM payhook_outbox WHERE", values.join(", ")));
    let read = |row: &Row| {
        let values = COLUMNS.iter().map(|column| row.get(column)).collect::<Result<_>>()?;
        Ok(OutboxRow { position: row.get("position")?, values })
    };
    query.one_of("position", positions.iter().copied()).push("ORDER BY position").map(on, read).await
}

pub async fn delete(tx: &mut Tx, positions: &[i64]) -> Result<()> {
    let query = tx.query("DELETE FROM payhook_outbox WHERE").one_of("position", positions.iter().copied());
    query.execute(tx).await.map(drop)
}

pub async fn set_aside(tx: &mut Tx, position: i64, reason: &str, now: Time) -> Result<()> {
    // The merchant as an event would have it, so that erasing that finds the row.
    let value = |column| {
        if column == "merchant_id" { "trim(merchant_id)".to_owned() } else { tx.dialect().outbox_text(column) }
    };
    let (columns, values) = (COLUMNS.join(", "), COLUMNS.map(value).join(", "));
    let copy = format!(
        "INSERT INTO payhook_outbox_rejected (uid, reason, {columns})
         SELECT $1, $2, {values} FROM payhook_outbox WHERE position = $3"
    );
    let (uid, cipher) = (id::new(now), tx.cipher.clone());
    tx.query(copy).bind(uid).bind(reason).bind(position).execute(tx).await?;
    if cipher.sealer().is_some() {
        Table::RejectedRows.reseal(tx, &cipher, (Uuid::from_u128(uid.as_u128() - 1), uid)).await?;
    }
    delete(tx, &[position]).await
}

/// Does nothing for a message that is there already.
pub async fn set_message_aside(
    tx: &mut Tx,
    source: &str,
    message: &SourceMessage,
    reason: &str,
    now: Time,
) -> Result<()> {
    let columns = "uid, reason, merchant_id, type, id, data, is_base64, traceparent, source, source_key";
    let [merchant_id, event_type, event_id] = message.labels();
    let (mut rows, uid) = (Rows::new("payhook_outbox_rejected", columns).on_conflict("DO NOTHING"), id::new(now));
    let (text, sealer) = (str::from_utf8(&message.body).ok().filter(|text| !text.contains('\0')), tx.cipher.sealer());
    rows.push([
        uid.into(),
        Value::from(reason.replace('\0', " ")).sealed(sealer.as_ref(), uid),
        merchant_id.into(),
        event_type.into(),
        event_id.into(),
        Value::from(text.map_or_else(|| STANDARD.encode(&message.body), str::to_owned)).sealed(sealer.as_ref(), uid),
        text.is_none().into(),
        message.trace.map(|trace| trace.to_string()).into(),
        source.into(),
        (&message.key).into(),
    ]);
    rows.insert(tx).await
}

pub async fn list_rejected(db: &Database, scope: &Scope, paging: Paging) -> Result<Page<RejectedRow>> {
    // A sealed value opens only whole.
    let start = |column: &str| {
        format!(
            "CASE WHEN {column} LIKE '{SEALED}%' THEN substr({column}, 1, {SEALED_LENGTH}) ELSE substr({column}, 1, {SHOWN_LENGTH}) END"
        )
    };
    let query = select_rejected(db, start).within(scope, "merchant_id").and("uid <", paging.before());
    let query = query.push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows()));
    Ok(paging.page(query.map(db, |row| read_rejected(row, &db.cipher, SHOWN_LENGTH)).await?, |row| row.uid))
}

/// With nothing cut.
pub async fn find_rejected(db: &Database, uid: Uuid) -> Result<Option<RejectedRow>> {
    let query = select_rejected(db, str::to_owned).and("uid =", Some(uid));
    Ok(query.map(db, |row| read_rejected(row, &db.cipher, usize::MAX)).await?.pop())
}

fn select_rejected(db: &Database, part_of: impl Fn(&str) -> String) -> Query {
    let values = COLUMNS.map(|column| format!("{} AS {column}", db.dialect().bytes_of(&part_of(column)))).join(", ");
    db.query(format!(
        "SELECT uid, reason, source, source_key, is_base64, {values} FROM payhook_outbox_rejected r WHERE"
    ))
    .push(&erasure::spared("r"))
}

fn read_rejected(row: &Row, cipher: &Cipher, longest: usize) -> Result<RejectedRow> {
    let uid = row.get("uid")?;
    let open = |bytes| shown(&String::from_utf8_lossy(bytes), cipher, uid).chars().take(longest).collect();
    let text = |column| row.get::<Option<&[u8]>>(column).map(|bytes| bytes.map(open));
    Ok(RejectedRow {
        uid,
        source: row.get("source")?,
        source_key: row.get("source_key")?,
        is_base64: row.get("is_base64")?,
        traceparent: text("traceparent")?,
        reason: row.shown("reason", cipher, uid)?.unwrap_or_default(),
        rejected_at: id::time_of(row.get("uid")?),
        merchant_id: text("merchant_id")?,
        event_type: text("type")?,
        data: text("data")?,
        id: text("id")?,
        livemode: text("livemode")?,
        ordering_key: text("ordering_key")?,
        deliver_at: text("deliver_at")?,
        occurred_at: text("occurred_at")?,
        callback_url: text("callback_url")?,
        references: text("refs")?,
        channels: text("channels")?,
    })
}

/// Deletes the merchant's rows that have yet to become events. False if there were none. Needs `Lock::Outbox`.
pub async fn delete_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    Ok(tx.query("DELETE FROM payhook_outbox WHERE trim(merchant_id) = $1").bind(merchant_id).execute(tx).await? > 0)
}

/// Some of the merchant's rejected rows between two uids, the second included.
pub async fn rejected_of_merchant(tx: &mut Tx, merchant_id: &str, after: Uuid, last: Uuid) -> Result<Vec<Uuid>> {
    // The `coalesce` keeps the planner from walking the range of uids.
    let sql = format!(
        "SELECT uid FROM payhook_outbox_rejected WHERE merchant_id = $1 AND coalesce(uid > $2 AND uid <= $3, FALSE) LIMIT {PRUNE_ROWS}"
    );
    tx.query(sql).bind(merchant_id).bind(after).bind(last).map(tx, |row| row.get("uid")).await
}

pub async fn delete_rejected(tx: &mut Tx, uids: Vec<Uuid>) -> Result<()> {
    tx.query("DELETE FROM payhook_outbox_rejected WHERE").one_of("uid", uids).execute(tx).await.map(drop)
}

/// True if there may be more.
pub async fn prune_rejected(db: &Database, cutoff: Time) -> Result<bool> {
    let sql = format!("SELECT uid FROM payhook_outbox_rejected WHERE uid < $1 ORDER BY uid LIMIT {PRUNE_ROWS}");
    let uids: Vec<Uuid> = db.query(sql).bind(id::first_at(cutoff)).map(db, |row| row.get("uid")).await?;
    db.delete_among("payhook_outbox_rejected", "uid", uids).await
}
