//! Old deliveries that still wait, and so keep their events from retention.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::store::sql::{Database, Result, Row};

const ROWS_A_STEP: usize = 500;

pub struct Waiting {
    pub id: Uuid,
    pub merchant_id: String,
    pub livemode: bool,
    pub due_at: Time,
    pub webhook_id: Uuid,
    pub webhook_status: String,
}

fn first(limit: usize) -> String {
    format!(
        "(SELECT id, merchant_id, livemode, next_attempt_at, webhook_number FROM delivery_queue WHERE id > $1 AND id < $2
          ORDER BY id LIMIT {limit}) AS q"
    )
}

const WEBHOOK_STATUS: &str = "(SELECT status FROM webhooks WHERE number = webhook_number) AS status";

/// The next after this id, of events from before `cutoff`.
pub async fn next(db: &Database, after: Uuid, cutoff: Time) -> Result<Vec<Waiting>> {
    let sql = format!(
        "SELECT id, merchant_id, livemode, next_attempt_at, {WEBHOOK_STATUS},
            (SELECT w.id FROM webhooks w WHERE number = webhook_number) AS webhook_id FROM {} ORDER BY id",
        first(ROWS_A_STEP)
    );
    let read = |row: &Row| {
        let (id, merchant_id, livemode, due_at) =
            (row.get("id")?, row.get("merchant_id")?, row.get("livemode")?, row.time("next_attempt_at")?);
        Ok(Waiting {
            id,
            merchant_id,
            livemode,
            due_at,
            webhook_id: row.get("webhook_id")?,
            webhook_status: row.get("status")?,
        })
    };
    db.query(sql).bind(after).bind(id::first_at(cutoff)).map(db, read).await
}

/// By their webhook's status, up to `most` in all.
pub async fn count(db: &Database, cutoff: Time, most: usize) -> Result<BTreeMap<String, usize>> {
    let sql = format!(
        "SELECT status, count(*) AS found FROM (SELECT {WEBHOOK_STATUS} FROM {}) AS held GROUP BY status",
        first(most)
    );
    let query = db.query(sql).bind(Uuid::nil()).bind(id::first_at(cutoff));
    Ok(query.map(db, |row| Ok((row.get("status")?, row.number("found")?))).await?.into_iter().collect())
}
