//! Deliveries that were queued or tried while a clock was far ahead, and would wait until it is that late.

use uuid::Uuid;

use crate::base::id::{self, SKEW};
use crate::base::time::Time;
use crate::domain::queue::effects::Effects;
use crate::store::sql::{Database, Result, Tx, unindexed_number};

pub const CHUNK: usize = 1000;

pub async fn find(db: &Database, now: Time) -> Result<Vec<Uuid>> {
    let sql = format!(
        "SELECT id FROM delivery_queue q WHERE id > $1 AND next_attempt_at > $2 AND CASE WHEN attempts = 0
            THEN (SELECT coalesce(deliver_at, 0) < next_attempt_at FROM events WHERE uid = q.event_uid)
            ELSE (SELECT attempted_at > $2 FROM delivery_attempts WHERE delivery_id = q.id AND number = q.attempts) END
         ORDER BY id LIMIT {CHUNK}"
    );
    db.query(sql).bind(id::first_at(now + SKEW)).bind(now + SKEW).map(db, |row| row.get("id")).await
}

/// Makes them due now, or when their events are to be delivered.
pub async fn bring_forward(tx: &mut Tx, ids: Vec<Uuid>, effects: &mut Effects) -> Result<()> {
    let due = tx.dialect().greatest("$1, coalesce((SELECT deliver_at FROM events WHERE uid = event_uid), 0)");
    let sql = format!(
        "UPDATE delivery_queue SET next_attempt_at = {due}, due_at = CASE WHEN due_at > 0 THEN {due} ELSE due_at END
         WHERE {} > $1 AND",
        unindexed_number("next_attempt_at")
    );
    let query = tx.query(sql).bind(effects.now).one_of("id", ids).push("RETURNING webhook_number");
    for number in query.map(tx, |row| row.get("webhook_number")).await? {
        effects.wake(number, effects.now);
    }
    Ok(())
}
