//! Merchants whose events are still being erased.

use std::collections::HashMap;

use serde_json::json;
use uuid::Uuid;

use crate::store::sql::{Database, On, Result, Row, Tx};

pub struct Erasure {
    pub uid: Uuid,
    pub merchant_id: String,
    /// Later events and rejected outbox rows belong to a new merchant with the same id.
    pub last_event_uid: Uuid,
    pub webhook_numbers: Vec<i64>,
}

fn read_erasure(row: &Row) -> Result<Erasure> {
    Ok(Erasure {
        uid: row.get("uid")?,
        merchant_id: row.get("merchant_id")?,
        last_event_uid: read_end(row)?,
        webhook_numbers: row.json("webhooks")?,
    })
}

fn read_end(row: &Row) -> Result<Uuid> {
    Ok(row.get::<Uuid>("last_event_uid")?.max(row.get("uid")?))
}

/// The condition that a row of `table`, with its `merchant_id` and `uid`, is not being erased.
pub fn spared(table: &str) -> String {
    format!(
        "NOT EXISTS (SELECT 1 FROM merchant_erasures x WHERE x.merchant_id = {table}.merchant_id AND x.last_event_uid >= {table}.uid)"
    )
}

/// For each merchant that is being erased, the last uid that goes with it.
pub async fn ends(on: On<'_>) -> Result<HashMap<String, Uuid>> {
    let query = on.query("SELECT uid, merchant_id, last_event_uid FROM merchant_erasures ORDER BY uid");
    Ok(query.map(on, |row| Ok((row.get("merchant_id")?, read_end(row)?))).await?.into_iter().collect())
}

pub async fn insert(tx: &mut Tx, erasure: &Erasure) -> Result<()> {
    let insert = tx
        .query("INSERT INTO merchant_erasures (uid, merchant_id, last_event_uid, webhooks)")
        .push("VALUES ($1, $2, $3, $4)")
        .bind(erasure.uid)
        .bind(erasure.merchant_id.as_str())
        .bind(erasure.last_event_uid)
        .bind(json!(erasure.webhook_numbers).to_string());
    insert.execute(tx).await.map(drop)
}

pub async fn find(db: &Database, uid: Uuid) -> Result<Option<Erasure>> {
    Ok(db
        .query("SELECT uid, merchant_id, last_event_uid, webhooks FROM merchant_erasures WHERE uid = $1")
        .bind(uid)
        .map(db, read_erasure)
        .await?
        .pop())
}

pub async fn delete(tx: &mut Tx, uid: Uuid) -> Result<()> {
    tx.query("DELETE FROM merchant_erasures WHERE uid = $1").bind(uid).execute(tx).await.map(drop)
}
