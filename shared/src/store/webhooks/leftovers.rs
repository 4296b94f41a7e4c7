//! What deleted webhooks leave behind, which goes once their log has.

use super::past_subscriptions;
use crate::base::time::Time;
use crate::domain::stats::figures::account;
use crate::store::sql::{Database, QUEUE, Result, Row, Tx};

const WEBHOOKS_A_STEP: usize = 200;

/// The next deleted webhooks after this number, each with whether it was deleted before `cutoff` and nothing needs it.
pub async fn next_deleted(db: &Database, after: i64, cutoff: Time) -> Result<Vec<(i64, bool)>> {
    let [waiting, finished] = [QUEUE, "webhook_deliveries"].map(|table| db.dialect().by_webhook(table));
    let sql = format!(
        "SELECT number, coalesce(updated_at, 0) < $2 AND (SELECT 1 {waiting} webhook_number = w.number LIMIT 1) IS NULL
            AND (SELECT 1 {finished} webhook_number = w.number LIMIT 1) IS NULL
            AND coalesce((SELECT owner FROM lanes WHERE webhook_number = w.number), 0) = 0 AS is_spent
         FROM webhooks w WHERE status = 'deleted' AND number > 0 AND number > $1 ORDER BY number LIMIT {WEBHOOKS_A_STEP}"
    );
    db.query(sql).bind(after).bind(cutoff).map(db, |row: &Row| Ok((row.get("number")?, row.get("is_spent")?))).await
}

pub async fn delete(tx: &mut Tx, numbers: &[i64]) -> Result<()> {
    let accounts = || numbers.iter().flat_map(|number| [true, false].map(|livemode| account(*number, livemode)));
    for table in ["lanes", "webhook_health", "payhook_outages", "stats_backlog", "stats_buckets"] {
        tx.query(format!("DELETE FROM {table} WHERE")).one_of("webhook_number", accounts()).execute(tx).await?;
    }
    past_subscriptions::forget(tx, numbers.iter().copied()).await?;
    tx.query("DELETE FROM webhooks WHERE").one_of("number", numbers.iter().copied()).execute(tx).await.map(drop)
}
