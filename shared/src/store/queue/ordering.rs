//! Ordered delivery. Only the first waiting delivery of a key, by its place, may be sent. Those behind it are parked, out of the
//! index of due work, and each that finishes unparks the next.

use std::collections::BTreeSet;

use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::effects::Effects;
use crate::store::log::order::blocked;
use crate::store::sql::{Lock, QUEUE, Result, Tx, unindexed_number};

const CHUNK: usize = 1000;

const ADD_KEY: &str = "UPDATE delivery_queue SET ordering_key =
    (SELECT CASE WHEN NOT e.test THEN coalesce(e.ordering_key, '') END FROM events e WHERE e.uid = event_uid) WHERE";

/// Call after deleting from the queue rows with these webhook numbers and keys.
pub async fn unpark_next(tx: &mut Tx, finished: &BTreeSet<(i64, String)>, effects: &mut Effects) -> Result<()> {
    let numbers: BTreeSet<i64> = finished.iter().map(|(number, _)| *number).collect();
    for number in numbers {
        tx.lock(Lock::Order(number)).await?;
        let parked = format!("{} IS NULL", unindexed_number("due_at"));
        // Not in the past, where its lane has stopped looking.
        let due_at = tx.dialect().greatest("next_attempt_at, $2");
        let mut query = tx
            .query(format!("UPDATE delivery_queue SET due_at = {due_at} WHERE {parked} AND"))
            .bind(number)
            .bind(effects.now);
        let keys = finished.iter().filter(|(owner, _)| *owner == number).map(|(_, key)| key.as_str());
        let Some(keys) = query.set(keys) else { continue };
        let firsts = format!(
            "(WITH finished (name) AS {keys} SELECT (SELECT id FROM delivery_queue
                WHERE webhook_number = $1 AND ordering_key = name AND ordering_key IS NOT NULL ORDER BY place, id LIMIT 1)
             FROM finished)"
        );
        if query.push(&tx.dialect().among("id", &firsts)).execute(tx).await? > 0 {
            effects.wake(number, effects.now);
        }
    }
    Ok(())
}

/// Parks the blocked ones among a webhook's next due deliveries.
pub async fn park_blocked(tx: &mut Tx, webhook_number: i64, now: Time) -> Result<()> {
    tx.lock(Lock::Order(webhook_number)).await?;
    let queue = tx.dialect().by_webhook(QUEUE);
    let next = format!("(SELECT id {queue} webhook_number = $1 AND due_at <= $2 ORDER BY due_at, id LIMIT 2000)");
    let next = tx.dialect().among("id", &next);
    let park = tx.query(format!("UPDATE delivery_queue AS q SET due_at = NULL WHERE {next} AND {}", blocked()));
    park.bind(webhook_number).bind(now).execute(tx).await.map(drop)
}

/// Gives their keys to the next deliveries of a status. Gives the last id that it reached; `None` at the end.
pub async fn add_keys(tx: &mut Tx, webhook_number: i64, status: &str, after: Uuid) -> Result<Option<Uuid>> {
    let next = tx.dialect().first_ids_of_webhook(QUEUE, "status = $2 AND id > $3", CHUNK);
    let next = tx.dialect().among("id", &format!("({next})"));
    let query = tx.query(format!("{ADD_KEY} {next} RETURNING id"));
    let ids: Vec<Uuid> = query.bind(webhook_number).bind(status).bind(after).map(tx, |row| row.get("id")).await?;
    Ok(ids.into_iter().max())
}

pub async fn add_keys_to(tx: &mut Tx, ids: Vec<Uuid>) -> Result<()> {
    tx.query(ADD_KEY).one_of("id", ids).execute(tx).await.map(drop)
}

/// Works from the back of each key, so that an interruption strands no parked row. False if no key was left.
pub async fn remove_keys(tx: &mut Tx, webhook_number: i64) -> Result<bool> {
    tx.lock(Lock::Order(webhook_number)).await?;
    let last = format!(
        "(SELECT id FROM delivery_queue WHERE webhook_number = $1 AND ordering_key IS NOT NULL
          ORDER BY ordering_key DESC, place DESC, id DESC LIMIT {CHUNK})"
    );
    let query = tx.query("UPDATE delivery_queue SET ordering_key = NULL, due_at = next_attempt_at WHERE");
    Ok(query.push(&tx.dialect().among("id", &last)).bind(webhook_number).execute(tx).await? > 0)
}
