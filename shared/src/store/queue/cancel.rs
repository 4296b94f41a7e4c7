//! Taking deliveries out of the queue unsent.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::ordering;
use super::rows::{self, SHARED_COLUMNS};
use crate::base::time::Time;
use crate::domain::delivery::DeliveryStatus;
use crate::domain::effects::Effects;
use crate::store::sql::{Database, QUEUE, Result, Tx};

const CHUNK: usize = 500;

/// Gives how many of them were still waiting.
pub async fn cancel(tx: &mut Tx, ids: Vec<Uuid>, effects: &mut Effects) -> Result<usize> {
    let taken = tx.query("DELETE FROM delivery_queue WHERE").one_of("id", ids);
    let taken = taken.push(&format!("RETURNING {SHARED_COLUMNS}, ordering_key")).all(&mut *tx).await?;
    let (mut finished, mut keys) = (rows::finished_rows(), BTreeSet::new());
    for row in &taken {
        let (number, livemode): (i64, bool) = (row.get("webhook_number")?, row.get("livemode")?);
        finished.push([
            row.get::<Uuid>("id")?.into(),
            row.get::<Uuid>("event_uid")?.into(),
            number.into(),
            row.get::<i64>("attempts")?.into(),
            row.get::<bool>("replayed")?.into(),
            row.get::<&str>("merchant_id")?.into(),
            row.get::<&str>("event_type")?.into(),
            livemode.into(),
            DeliveryStatus::Cancelled.as_str().into(),
            None::<Time>.into(),
            None::<&str>.into(),
            effects.now.into(),
        ]);
        keys.extend(row.get::<Option<String>>("ordering_key")?.map(|key| (number, key)));
        let tally = effects.tally(number, livemode);
        tally.waiting -= 1;
        tally.counts.count_finished(DeliveryStatus::Cancelled, 1);
    }
    finished.insert(tx).await?;
    ordering::unpark_next(tx, &keys, effects).await?;
    Ok(taken.len())
}

/// As much of a webhook's backlog as one transaction should cancel.
pub async fn some_of_webhook(db: &Database, webhook_number: i64) -> Result<Vec<Uuid>> {
    let some = db.query(format!("SELECT id {} webhook_number = $1 LIMIT {CHUNK}", db.dialect().by_webhook(QUEUE)));
    some.bind(webhook_number).map(db, |row| row.get("id")).await
}

pub async fn has_live_deliveries(db: &Database, webhook_number: i64) -> Result<bool> {
    let live =
        db.query(format!("SELECT id {} webhook_number = $1 AND livemode LIMIT 1", db.dialect().by_webhook(QUEUE)));
    Ok(live.bind(webhook_number).optional(db).await?.is_some())
}
