//! Ordered delivery. Only the first waiting delivery of a key may be sent. Those behind it are parked, out of the
//! index of due work, and each that finishes unparks the next.

use std::collections::BTreeSet;

use super::Store;
use super::effects::Effects;
use super::queue::{QUEUE, first_ids, from_where};
use super::sql::{Lock, Result, Tx, despite_races};

const CHUNK: usize = 1000;

/// True for a row `q` of the queue that has an earlier one with its key.
pub(super) const BLOCKED: &str =
    "(q.ordering_key IS NOT NULL AND q.position > (SELECT min(position) FROM delivery_queue
    WHERE webhook_number = q.webhook_number AND ordering_key = q.ordering_key AND ordering_key IS NOT NULL))";

/// Call after deleting from the queue rows with these webhook numbers and keys.
pub(super) async fn unpark_next(tx: &mut Tx, finished: &BTreeSet<(i64, String)>) -> Result<()> {
    let numbers: BTreeSet<i64> = finished.iter().map(|(number, _)| *number).collect();
    for number in numbers {
        tx.lock(Lock::Order(number)).await?;
        let mut query =
            tx.query("UPDATE delivery_queue SET due_at = next_attempt_at WHERE due_at IS NULL AND").bind(number);
        let keys = finished.iter().filter(|(owner, _)| *owner == number).map(|(_, key)| key.as_str());
        let Some(keys) = query.set(keys) else { continue };
        let firsts = format!(
            "(WITH finished (name) AS {keys} SELECT (SELECT id FROM delivery_queue
                WHERE webhook_number = $1 AND ordering_key = name AND ordering_key IS NOT NULL ORDER BY position LIMIT 1)
             FROM finished)"
        );
        query.push(&tx.engine().among("id", &firsts)).execute(tx).await?;
    }
    Ok(())
}

impl Store {
    /// Parks the blocked ones among a webhook's next due deliveries.
    pub(super) async fn park_blocked(&self, webhook_number: i64) -> Result<()> {
        let mut tx = self.db.write().await?;
        tx.lock(Lock::Order(webhook_number)).await?;
        let queue = from_where(tx.engine(), QUEUE);
        let next = format!("(SELECT id {queue} webhook_number = $1 AND due_at <= $2 ORDER BY due_at, id LIMIT 2000)");
        let sql = format!(
            "UPDATE delivery_queue AS q SET due_at = NULL WHERE {} AND {BLOCKED}",
            tx.engine().among("id", &next)
        );
        tx.query(sql).bind(webhook_number).bind(self.clock.now()).execute(&mut tx).await?;
        tx.commit().await
    }

    /// Applies a change of `ordered` to what already waits.
    pub(super) async fn reorder_backlog(&self, webhook_number: i64, ordered: bool) -> Result<()> {
        match ordered {
            true => despite_races(|| self.add_keys(webhook_number)).await,
            false => despite_races(|| self.remove_keys(webhook_number)).await,
        }
    }

    async fn add_keys(&self, webhook_number: i64) -> Result<()> {
        for status in ["retrying", "pending"] {
            let mut after = Some(uuid::Uuid::nil());
            while let Some(start) = after {
                let mut tx = self.db.write().await?;
                let next = format!("({})", first_ids(tx.engine(), QUEUE, "status = $2 AND id > $3", CHUNK));
                let key = "SELECT CASE WHEN NOT e.test THEN coalesce(e.ordering_key, '') END FROM events e WHERE e.uid = event_uid";
                let sql = format!(
                    "UPDATE delivery_queue SET ordering_key = ({key}) WHERE {} RETURNING id",
                    tx.engine().among("id", &next)
                );
                let query = tx.query(sql).bind(webhook_number).bind(status).bind(start);
                after = query.map(&mut tx, |row| row.get::<uuid::Uuid>("id")).await?.into_iter().max();
                let mut effects = Effects::at(self.clock.now());
                if after.is_none() {
                    super::webhooks::touch(&mut tx, webhook_number, &mut effects).await?;
                }
                self.commit(tx, effects).await?;
            }
        }
        Ok(())
    }

    /// Works from the back of each key, so that an interruption strands no parked row.
    async fn remove_keys(&self, webhook_number: i64) -> Result<()> {
        loop {
            let mut tx = self.db.write().await?;
            tx.lock(Lock::Order(webhook_number)).await?;
            let last = format!(
                "(SELECT id FROM delivery_queue WHERE webhook_number = $1 AND ordering_key IS NOT NULL
                  ORDER BY ordering_key DESC, position DESC LIMIT {CHUNK})"
            );
            let sql = "UPDATE delivery_queue SET ordering_key = NULL, due_at = next_attempt_at WHERE";
            if tx.query(sql).push(&tx.engine().among("id", &last)).bind(webhook_number).execute(&mut tx).await? == 0 {
                return Ok(());
            }
            let mut effects = Effects::at(self.clock.now());
            effects.wake(webhook_number, effects.now);
            self.commit(tx, effects).await?;
        }
    }
}
