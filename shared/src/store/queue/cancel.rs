//! Taking deliveries out of the queue unsent.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::ordering;
use super::rows::{self, SHARED_COLUMNS};
use crate::domain::history::delivery::DeliveryStatus;
use crate::domain::queue::effects::Effects;
use crate::store::history::attempts;
use crate::store::sql::{Database, On, QUEUE, Result, Tx};

const CHUNK: usize = 500;

/// Gives how many of them were still waiting. One that was being sent again goes back to having succeeded.
pub async fn cancel(tx: &mut Tx, ids: Vec<Uuid>, effects: &mut Effects) -> Result<usize> {
    let taken = tx.query("DELETE FROM delivery_queue WHERE").one_of("id", ids);
    let own_key = "(SELECT ordering_key FROM events WHERE uid = event_uid AND NOT test)";
    let returned = format!(
        "RETURNING {SHARED_COLUMNS}, ordering_key, place, {} AS arrived_at,
         CASE WHEN attempts > 0 THEN coalesce(ordering_key, {own_key}) END AS success_key",
        attempts::first_success("id")
    );
    let taken = taken.push(&returned).all(&mut *tx).await?;
    let (mut finished, mut keys) = (rows::finished_rows(), BTreeSet::new());
    for row in &taken {
        let (number, livemode): (i64, bool) = (row.get("webhook_number")?, row.get("livemode")?);
        let has_arrived = row.optional_time("arrived_at")?.is_some();
        let status = if has_arrived { DeliveryStatus::Succeeded } else { DeliveryStatus::Cancelled };
        let (key, place) = (row.get::<Option<&str>>("success_key")?.filter(|_| has_arrived), row.time("place")?);
        let own = [
            row.get::<Uuid>("id")?.into(),
            row.get::<Uuid>("event_uid")?.into(),
            number.into(),
            row.get::<i64>("attempts")?.into(),
            row.get::<bool>("replayed")?.into(),
            row.get::<&str>("merchant_id")?.into(),
            row.get::<&str>("event_type")?.into(),
            livemode.into(),
            status.as_str().into(),
            key.map(|_| place).into(),
            key.into(),
            effects.now.into(),
        ];
        finished.push(own.into_iter().chain(attempts::values(None, None, Uuid::nil())));
        keys.extend(row.get::<Option<String>>("ordering_key")?.map(|key| (number, key, livemode)));
        let tally = effects.tally(number, livemode);
        tally.waiting -= 1;
        tally.counts.count_finished(status, 1);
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

pub async fn has_live_deliveries(on: On<'_>, webhook_number: i64) -> Result<bool> {
    let live =
        on.query(format!("SELECT id {} webhook_number = $1 AND livemode LIMIT 1", on.dialect().by_webhook(QUEUE)));
    Ok(live.bind(webhook_number).optional(on).await?.is_some())
}
