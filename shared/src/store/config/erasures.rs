//! Merchants whose events are still being erased.

use serde_json::json;
use uuid::Uuid;

use crate::store::sql::{Database, Result, Row, Tx};

pub struct Erasure {
    pub uid: Uuid,
    pub merchant_id: String,
    /// Later events belong to a new merchant with the same id.
    pub last_event_uid: Uuid,
    pub webhook_numbers: Vec<i64>,
}

fn read_erasure(row: &Row) -> Result<Erasure> {
    Ok(Erasure {
        uid: row.get("uid")?,
        merchant_id: row.get("merchant_id")?,
        last_event_uid: row.get("last_event_uid")?,
        webhook_numbers: row.json("webhook_numbers")?,
    })
}

pub async fn insert(tx: &mut Tx, erasure: &Erasure) -> Result<()> {
    let insert = tx
        .query("INSERT INTO merchant_erasures (uid, merchant_id, last_event_uid, webhook_numbers)")
        .push("VALUES ($1, $2, $3, $4)")
        .bind(erasure.uid)
        .bind(erasure.merchant_id.as_str())
        .bind(erasure.last_event_uid)
        .bind(json!(erasure.webhook_numbers).to_string());
    insert.execute(tx).await.map(drop)
}

pub async fn is_under_way(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    let query = tx.query("SELECT uid FROM merchant_erasures WHERE merchant_id = $1").bind(merchant_id);
    Ok(query.optional(tx).await?.is_some())
}

pub async fn oldest(db: &Database) -> Result<Option<Erasure>> {
    Ok(db.query("SELECT * FROM merchant_erasures ORDER BY uid LIMIT 1").map(db, read_erasure).await?.pop())
}

pub async fn delete(tx: &mut Tx, uid: Uuid) -> Result<()> {
    tx.query("DELETE FROM merchant_erasures WHERE uid = $1").bind(uid).execute(tx).await.map(drop)
}
