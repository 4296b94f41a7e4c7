//! Ordered delivery. Only the first waiting delivery of a key, by its place, may be sent. Those behind it are parked, out of the
//! index of due work, and each that finishes unparks the next.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::store::history::order::{blocked, first_of_key};
use crate::store::sql::{Database, QUEUE, Result, Rows, Tx, unindexed_number};

const CHUNK: usize = 1000;

const ADD_KEY: &str = "UPDATE delivery_queue SET ordering_key =
    (SELECT CASE WHEN NOT e.test THEN coalesce(e.ordering_key, '') END FROM events e WHERE e.uid = event_uid) WHERE";

/// A publish that began before its webhook became ordered may queue a delivery without a key for this long.
const SETTLING: Duration = Duration::from_secs(60);

/// A webhook's number, an ordering key and a `livemode`.
pub type Line = (i64, String, bool);

/// Call after deleting rows of these lines from the queue. Gives the numbers where one was parked.
pub async fn unpark_next(tx: &mut Tx, finished: &BTreeSet<Line>, effects: &mut Effects) -> Result<Vec<i64>> {
    if finished.is_empty() {
        return Ok(Vec::new());
    }
    tx.lock_orders(finished.iter().map(|(number, ..)| *number).collect()).await?;
    let mut keys = Rows::new("finished", "webhook, name, live");
    finished.iter().for_each(|(number, key, live)| keys.push([(*number).into(), key.as_str().into(), (*live).into()]));
    // Not in the past, where its lane has stopped looking.
    let (due_at, parked) = (tx.dialect().greatest("next_attempt_at, $1"), unindexed_number("due_at"));
    let mut query =
        tx.query(format!("UPDATE delivery_queue SET due_at = {due_at} WHERE {parked} IS NULL AND")).bind(effects.now);
    let firsts =
        format!("(SELECT {} FROM {})", first_of_key("webhook", "name", "live"), keys.bind_as_table(&mut query));
    let query = query.push(&tx.dialect().among("id", &firsts)).push("RETURNING webhook_number");
    let numbers: Vec<i64> = query.map(tx, |row| row.get("webhook_number")).await?;
    numbers.iter().for_each(|number| effects.wake(*number, effects.now));
    Ok(numbers)
}

/// The ids of those new deliveries that nothing stands before, whether or not they have been committed yet.
pub async fn first_of_their_keys<'a>(
    db: &Database,
    deliveries: impl Iterator<Item = &'a DueDelivery>,
    now: Time,
) -> Result<HashSet<Uuid>> {
    let (mut wanted, mut seen) = (Rows::new("wanted", "delivery, webhook, name, live"), HashSet::new());
    for delivery in
        deliveries.filter(|delivery| seen.insert((delivery.webhook_number, delivery.key(true), delivery.livemode)))
    {
        wanted.push([
            delivery.id.into(),
            delivery.webhook_number.into(),
            delivery.key(true).into(),
            delivery.livemode.into(),
        ]);
    }
    if wanted.is_empty() {
        return Ok(HashSet::new());
    }
    let mut query = db.query("SELECT delivery FROM").bind(now - SETTLING);
    let wanted = wanted.bind_as_table(&mut query);
    let settled = "SELECT reorderings = 0 AND coalesce(updated_at, 0) < $1 FROM webhooks WHERE number = webhook";
    let first = first_of_key("webhook", "name", "live");
    let query = query.push(&format!("{wanted} WHERE coalesce({first}, delivery) = delivery AND ({settled})"));
    Ok(query.map(db, |row| row.get("delivery")).await?.into_iter().collect())
}

/// Parks the blocked ones among a webhook's next due deliveries.
pub async fn park_blocked(tx: &mut Tx, webhook_number: i64, now: Time) -> Result<()> {
    tx.lock_orders([webhook_number].into()).await?;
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
    tx.lock_orders([webhook_number].into()).await?;
    let last = format!(
        "(SELECT id FROM delivery_queue WHERE webhook_number = $1 AND ordering_key IS NOT NULL
          ORDER BY ordering_key DESC, livemode DESC, place DESC, id DESC LIMIT {CHUNK})"
    );
    let query = tx.query("UPDATE delivery_queue SET ordering_key = NULL, due_at = next_attempt_at WHERE");
    Ok(query.push(&tx.dialect().among("id", &last)).bind(webhook_number).execute(tx).await? > 0)
}
