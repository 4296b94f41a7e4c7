//! Rows of the outbox, and those that were set aside.

use uuid::Uuid;

use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::key::Scope;
use crate::domain::outbox::{COLUMNS, OutboxRow, RejectedRow};
use crate::store::sql::{Database, Result, Row, Tx};

const PRUNE_ROWS: usize = 200;

pub async fn is_empty(db: &Database) -> Result<bool> {
    Ok(db.query("SELECT position FROM payhook_outbox ORDER BY position LIMIT 1").optional(db).await?.is_none())
}

/// The position and the size in bytes of each of the oldest rows.
pub async fn sizes(tx: &mut Tx, limit: usize) -> Result<Vec<(i64, usize)>> {
    let sizes =
        COLUMNS.map(|column| format!("coalesce(octet_length({}), 0)", tx.dialect().outbox_text(column))).join(" + ");
    let sql = format!(
        "SELECT position, CAST(0 AS BIGINT) + {sizes} AS size FROM payhook_outbox ORDER BY position LIMIT {limit}"
    );
    tx.query(sql).map(tx, |row| Ok((row.get("position")?, row.number("size")?))).await
}

pub async fn read(tx: &mut Tx, positions: &[i64]) -> Result<Vec<OutboxRow>> {
    let dialect = tx.dialect();
    let values = COLUMNS.map(|column| format!("{} AS {column}", dialect.bytes_of(&dialect.outbox_text(column))));
    let query = tx.query(format!("SELECT position, {} FROM payhook_outbox WHERE", values.join(", ")));
    let read = |row: &Row| {
        let values = COLUMNS.iter().map(|column| row.get(column)).collect::<Result<_>>()?;
        Ok(OutboxRow { position: row.get("position")?, values })
    };
    query.one_of("position", positions.iter().copied()).push("ORDER BY position").map(tx, read).await
}

pub async fn delete(tx: &mut Tx, positions: &[i64]) -> Result<()> {
    let query = tx.query("DELETE FROM payhook_outbox WHERE").one_of("position", positions.iter().copied());
    query.execute(tx).await.map(drop)
}

pub async fn set_aside(tx: &mut Tx, position: i64, reason: &str, now: Time) -> Result<()> {
    let (columns, values) = (COLUMNS.join(", "), COLUMNS.map(|column| tx.dialect().outbox_text(column)).join(", "));
    let copy = format!(
        "INSERT INTO payhook_outbox_rejected (uid, reason, {columns})
         SELECT $1, $2, {values} FROM payhook_outbox WHERE position = $3"
    );
    tx.query(copy).bind(id::new(now)).bind(reason).bind(position).execute(tx).await?;
    delete(tx, &[position]).await
}

pub async fn list_rejected(db: &Database, scope: &Scope, paging: Paging) -> Result<Page<RejectedRow>> {
    let start = |column| db.dialect().bytes_of(&format!("substr({column}, 1, 4096)"));
    let values = COLUMNS.map(|column| format!("{} AS {column}", start(column))).join(", ");
    let query = db.query(format!("SELECT uid, reason, {values} FROM payhook_outbox_rejected WHERE TRUE"));
    let query = query.within(scope, "merchant_id").and("uid <", paging.before());
    let read = |row: &Row| {
        let text = |column| {
            row.get::<Option<&[u8]>>(column).map(|bytes| bytes.map(|bytes| String::from_utf8_lossy(bytes).into()))
        };
        Ok(RejectedRow {
            uid: row.get("uid")?,
            reason: row.get("reason")?,
            rejected_at: id::time_of(row.get("uid")?),
            merchant_id: text("merchant_id")?,
            event_type: text("type")?,
            data: text("data")?,
            id: text("id")?,
            livemode: text("livemode")?,
            ordering_key: text("ordering_key")?,
            deliver_at: text("deliver_at")?,
            callback_url: text("callback_url")?,
        })
    };
    let rows = query.push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows())).map(db, read).await?;
    Ok(paging.page(rows, |row| row.uid))
}

pub async fn delete_rejected_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<()> {
    let rejected = tx.query("DELETE FROM payhook_outbox_rejected WHERE merchant_id = $1");
    rejected.bind(merchant_id).execute(tx).await.map(drop)
}

/// True if there may be more.
pub async fn prune_rejected(db: &Database, cutoff: Time) -> Result<bool> {
    let sql = format!("SELECT uid FROM payhook_outbox_rejected WHERE uid < $1 ORDER BY uid LIMIT {PRUNE_ROWS}");
    let uids: Vec<Uuid> = db.query(sql).bind(id::first_at(cutoff)).map(db, |row| row.get("uid")).await?;
    if uids.is_empty() {
        return Ok(false);
    }
    let mut tx = db.write().await?;
    tx.query("DELETE FROM payhook_outbox_rejected WHERE").one_of("uid", uids).execute(&mut tx).await?;
    tx.commit().await.map(|()| true)
}
