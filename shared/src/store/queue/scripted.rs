//! Deliveries that a script has kept from being sent, by failing or by choice.

use std::collections::BTreeMap;

use uuid::Uuid;

use super::cancel;
use super::rows::{self, SHARED_COLUMNS, WAITING_COLUMNS};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::{Outcome, Verdict};
use crate::store::sql::{Database, QUEUE, Result, Rows, Tx, Value, unindexed_text};

const BY_VERSIONS: &str = "FROM delivery_queue WHERE held_by = 'apiVersion' AND held_by IS NOT NULL";

/// The outcomes' rows must be locked.
pub async fn record(tx: &mut Tx, outcomes: &[&Outcome], effects: &mut Effects) -> Result<()> {
    let put_off = "(id) DO UPDATE SET next_attempt_at = excluded.next_attempt_at, due_at = excluded.due_at,
        held_by = excluded.held_by, script_error = excluded.script_error";
    let mut held =
        Rows::new(QUEUE, format!("{SHARED_COLUMNS}, {WAITING_COLUMNS}, held_by, script_error")).on_conflict(put_off);
    let (mut skipped, sealer) = (BTreeMap::<&str, Vec<Uuid>>::new(), tx.cipher.sealer());
    for Outcome { job, attempt, verdict, .. } in outcomes {
        match verdict {
            Verdict::Held(kind, until) => {
                let error = Value::from(attempt.error.as_deref()).sealed(sealer.as_ref(), job.id);
                held.push(rows::waiting_row(job, *until, false).chain([kind.as_str().into(), error]));
            }
            Verdict::Skipped(kind) => skipped.entry(kind.as_str()).or_default().push(job.id),
            _ => {}
        }
    }
    held.insert(tx).await?;
    for (kind, ids) in skipped {
        cancel::cancel(tx, ids.clone(), effects).await?;
        let sql = format!(
            "UPDATE webhook_deliveries SET skipped_by = $1 WHERE {} = 'cancelled' AND",
            unindexed_text("status")
        );
        tx.query(sql).bind(kind).one_of("id", ids).execute(tx).await?;
    }
    Ok(())
}

/// By API versions, up to 10,000.
pub async fn count_held(db: &Database) -> Result<i64> {
    db.query(format!("SELECT count(*) AS found FROM (SELECT 1 {BY_VERSIONS} LIMIT 10000) AS held"))
        .one(db)
        .await?
        .get("found")
}

/// Of one of those.
pub async fn some_error(db: &Database) -> Result<Option<String>> {
    let query = db.query(format!("SELECT id, script_error {BY_VERSIONS} LIMIT 1"));
    Ok(query.map(db, |row| row.shown("script_error", &db.cipher, row.get("id")?)).await?.pop().flatten())
}
