//! Taking deliveries out of the queue unsent.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::effects::Effects;
use super::queue::SHARED_COLUMNS;
use super::sql::{Result, Tx, despite_races};
use super::{Store, ordering, queue, webhooks};
use crate::delivery::{Delivery, DeliveryStatus};

const CHUNK: usize = 500;

/// Gives how many of them were still waiting.
pub(super) async fn cancel(tx: &mut Tx, ids: Vec<Uuid>, effects: &mut Effects) -> Result<usize> {
    let taken = tx.query("DELETE FROM delivery_queue WHERE").one_of("id", ids);
    let taken = taken.push(&format!("RETURNING {SHARED_COLUMNS}, ordering_key")).all(&mut *tx).await?;
    let (mut finished, mut keys) = (queue::finished_rows(), BTreeSet::new());
    for row in &taken {
        let number: i64 = row.get("webhook_number")?;
        finished.push([
            row.get::<Uuid>("id")?.into(),
            row.get::<Uuid>("event_uid")?.into(),
            number.into(),
            row.get::<i64>("attempts")?.into(),
            row.get::<bool>("replayed")?.into(),
            row.get::<&str>("merchant_id")?.into(),
            row.get::<&str>("event_type")?.into(),
            DeliveryStatus::Cancelled.as_str().into(),
        ]);
        keys.extend(row.get::<Option<String>>("ordering_key")?.map(|key| (number, key)));
        let tally = effects.tally(number);
        tally.waiting -= 1;
        tally.counts.count_finished(DeliveryStatus::Cancelled, 1);
    }
    finished.insert(tx).await?;
    ordering::unpark_next(tx, &keys).await?;
    Ok(taken.len())
}

impl Store {
    /// False if it had finished. A request already in flight is not recalled, and its attempt is still logged.
    pub async fn cancel_delivery(&self, delivery: &Delivery) -> Result<bool> {
        despite_races(|| async {
            let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
            if cancel(&mut tx, vec![delivery.id], &mut effects).await? == 0 {
                return Ok(false);
            }
            webhooks::touch(&mut tx, delivery.webhook_number, &mut effects).await?;
            self.commit(tx, effects).await.map(|()| true)
        })
        .await
    }

    /// Cancels part of a deleted webhook's backlog. False if there was none.
    pub(super) async fn cancel_some(&self, webhook_number: i64) -> Result<bool> {
        let queue = queue::from_where(self.db.engine(), queue::QUEUE);
        let some = self.db.query(format!("SELECT id {queue} webhook_number = $1 LIMIT {CHUNK}"));
        let ids: Vec<Uuid> = some.bind(webhook_number).map(&self.db, |row| row.get("id")).await?;
        if ids.is_empty() {
            return Ok(false);
        }
        self.cancel_unsendable(ids).await.map(|()| true)
    }

    /// For deliveries that no dispatcher would send, so none needs telling.
    pub(super) async fn cancel_unsendable(&self, ids: Vec<Uuid>) -> Result<()> {
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        cancel(&mut tx, ids, &mut effects).await?;
        self.commit(tx, effects).await
    }
}
