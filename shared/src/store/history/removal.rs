//! Deleting events with their deliveries and attempts, a few at a time.

use std::collections::HashSet;

use uuid::Uuid;

use super::links::{self, FINISHED, Link};
use crate::base::id;
use crate::base::time::Time;
use crate::store::merchants::erasure::Erasure;
use crate::store::publish::batch_keys;
use crate::store::sql::{Database, On, QUEUE, Result, Tx};

const EVENTS_A_STEP: usize = 200;

/// The next events after `after` that are older than `cutoff`.
pub async fn next_old_events(db: &Database, after: Uuid, cutoff: Time) -> Result<Vec<Uuid>> {
    let sql = format!("SELECT uid FROM events WHERE uid > $1 AND uid < $2 ORDER BY uid LIMIT {EVENTS_A_STEP}");
    db.query(sql).bind(after).bind(id::first_at(cutoff)).map(db, |row| row.get("uid")).await
}

pub async fn next_erased_events(tx: &mut Tx, erasure: &Erasure) -> Result<Vec<Uuid>> {
    let sql = tx.dialect().uids_of_merchant("uid <= $2", "ASC", EVENTS_A_STEP);
    let query = tx.query(sql).bind(erasure.merchant_id.as_str()).bind(erasure.last_event_uid);
    let mut uids = query.map(&mut *tx, |row| row.get("uid")).await?;
    // A publish that was under way may have added to the erased webhooks since.
    for table in [QUEUE, FINISHED] {
        if uids.is_empty() {
            let query = tx.query(format!("SELECT event_uid {}", tx.dialect().by_webhook(table)));
            let query = query.one_of("webhook_number", erasure.webhook_numbers.iter().copied());
            uids = query.push(&format!("LIMIT {EVENTS_A_STEP}")).map(&mut *tx, |row| row.get("event_uid")).await?;
        }
    }
    uids.sort_unstable();
    uids.dedup();
    Ok(uids)
}

pub async fn deliveries_of(tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Link>> {
    let mut links = links::of_events(On::Tx(tx), uids).await?;
    links.retain(|link| uids.contains(&link.event_uid));
    Ok(links)
}

/// Deletes events and their finished deliveries. If it gives false, a retry or replay got in first, and the
/// transaction must be rolled back.
pub async fn remove_events(tx: &mut Tx, uids: &[Uuid], links: &[Link]) -> Result<bool> {
    let ids = || links.iter().map(|link| link.id);
    // A replay locks the event and a retry the delivery, so these wait for either, and the last query sees its work.
    tx.query("DELETE FROM events WHERE").one_of("uid", uids.iter().copied()).execute(tx).await?;
    batch_keys::delete_of_events(tx, uids).await?;
    tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", ids()).execute(tx).await?;
    tx.query("DELETE FROM delivery_attempts WHERE").one_of("delivery_id", ids()).execute(tx).await?;
    Ok(deliveries_of(tx, uids).await?.is_empty())
}

/// Those of the events that have a delivery waiting, or an attempt since `cutoff`.
pub async fn still_needed(tx: &mut Tx, links: &[Link], cutoff: Time) -> Result<HashSet<Uuid>> {
    let recent = tx.query("SELECT delivery_id FROM delivery_attempts WHERE attempted_at >= $1 AND").bind(cutoff);
    let recent = recent.one_of("delivery_id", links.iter().map(|link| link.id));
    let recent: HashSet<Uuid> = recent.map(tx, |row| row.get("delivery_id")).await?.into_iter().collect();
    Ok(links.iter().filter(|link| link.in_queue || recent.contains(&link.id)).map(|link| link.event_uid).collect())
}
