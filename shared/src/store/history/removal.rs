//! Deleting events with their deliveries and attempts, a few at a time.

use std::collections::BTreeSet;

use uuid::Uuid;

use super::attempts;
use super::links::{self, FINISHED, Link};
use crate::base::id;
use crate::base::time::Time;
use crate::store::merchants::erasure::Erasure;
use crate::store::publish::batch_keys;
use crate::store::sql::{Database, On, QUEUE, Query, Result, Tx, shown};

const EVENTS_A_STEP: usize = 200;

/// A range of uids, from the first up to the second, which also holds the ids of their deliveries.
pub type Range = (Uuid, Uuid);

/// The next range from before `cutoff` that has about `rows` in one of the tables. `None` if it would have no event.
pub async fn next_old(db: &Database, from: Uuid, cutoff: Time, rows: usize) -> Result<Option<Range>> {
    let nth = |(table, key), offset| {
        format!("(SELECT {key} FROM {table} WHERE {key} >= $1 AND {key} < $2 ORDER BY {key} LIMIT 1 OFFSET {offset})")
    };
    let [events, waiting, finished] = [("events", "uid"), (QUEUE, "id"), (FINISHED, "id")].map(|it| nth(it, rows));
    let first = nth(("events", "uid"), 0);
    let query =
        db.query(format!("SELECT {first} AS first, {events} AS events, {waiting} AS waiting, {finished} AS finished"));
    let (row, mut end) = (query.bind(from).bind(id::first_at(cutoff)).one(db).await?, id::first_at(cutoff));
    for column in ["events", "waiting", "finished"] {
        end = row.get::<Option<Uuid>>(column)?.map_or(end, id::past_deliveries).min(end);
    }
    Ok(row.get::<Option<Uuid>>("first")?.map(|_| (from, end)))
}

fn within_range(table: &str) -> String {
    format!("(SELECT * FROM {table} WHERE id >= $1 AND id < $2 ORDER BY id) AS {table}")
}

/// The range's events that have a delivery waiting, or an attempt since `cutoff`.
pub async fn needed(tx: &mut Tx, (from, end): Range, cutoff: Time) -> Result<BTreeSet<Uuid>> {
    let (waiting, finished) = (within_range(QUEUE), within_range(FINISHED));
    let recent =
        "SELECT delivery_id FROM delivery_attempts WHERE delivery_id >= $1 AND delivery_id < $2 AND attempted_at >= $3";
    let needed = format!(
        "SELECT event_uid FROM {waiting} UNION ALL SELECT event_uid FROM {finished} WHERE attempted_at >= $3 OR id IN ({recent})"
    );
    Ok(tx
        .query(needed)
        .bind(from)
        .bind(end)
        .bind(cutoff)
        .map(tx, |row| row.get("event_uid"))
        .await?
        .into_iter()
        .collect())
}

/// What retention must leave of a range: what is `needed`, and what the archive lacks if there is one.
pub async fn kept(tx: &mut Tx, range @ (from, end): Range, cutoff: Time, has_archive: bool) -> Result<Vec<Uuid>> {
    let mut kept = needed(tx, range, cutoff).await?;
    if has_archive {
        let query = tx
            .query("SELECT uid FROM events WHERE uid >= $1 AND uid < $2 AND")
            .push("(archive_file IS NULL OR archive_file IN (SELECT id FROM payhook_unwritten_files))");
        kept.extend(query.bind(from).bind(end).map(tx, |row| row.get::<Uuid>("uid")).await?);
    }
    Ok(kept.into_iter().collect())
}

/// Erases the data of the range's events, and their requests and answers, but for those that are `kept`. Gives how many.
pub async fn drop_payloads(tx: &mut Tx, (from, end): Range, kept: &[Uuid], now: Time) -> Result<usize> {
    let query = tx.query("SELECT uid, callback_url FROM events WHERE uid >= $1 AND uid < $2 AND erased_at IS NULL");
    let query = query.bind(from).bind(end).but_none_of("uid", kept.iter().copied());
    let found: Vec<(Uuid, Option<String>)> =
        query.map(&mut *tx, |row| Ok((row.get("uid")?, row.get("callback_url")?))).await?;
    let uids = Vec::from_iter(found.iter().map(|(uid, _)| *uid));
    if uids.is_empty() {
        return Ok(0);
    }
    let query = tx.query("UPDATE events SET data = '{}', callback_url = NULL, erased_at = $1 WHERE").bind(now);
    query.one_of("uid", uids.iter().copied()).execute(tx).await?;
    let links = links::of_events(On::Tx(tx), &uids).await?;
    attempts::erase_exchanges(tx, links.iter().map(|link| link.id).collect(), None).await?;
    for (uid, url) in found.iter().filter(|(_, url)| url.is_some()) {
        let url = url.as_deref().map(|url| shown(url, &tx.cipher, *uid));
        attempts::erase_exchanges(
            tx,
            links.iter().filter(|link| link.event_uid == *uid).map(|link| link.id).collect(),
            url.as_deref(),
        )
        .await?;
    }
    Ok(uids.len())
}

/// Deletes the range's events, but for those that are `kept`. Gives how many went. If it gives `None`, a retry or replay
/// got in first, and the transaction must be rolled back.
pub async fn remove_old(tx: &mut Tx, (from, end): Range, kept: &[Uuid], cutoff: Time) -> Result<Option<u64>> {
    let in_range = |tx: &Tx, sql: &str| tx.query(sql).bind(from).bind(end);
    let (waiting, finished) = (within_range(QUEUE), within_range(FINISHED));
    let but_kept = |query: Query, column| query.but_none_of(column, kept.iter().copied());

    // A replay locks the event and a retry the delivery, so these wait for either, and the last query sees its work.
    let removed = but_kept(in_range(tx, "DELETE FROM events WHERE uid >= $1 AND uid < $2"), "uid").execute(tx).await?;
    if removed == 0 {
        return Ok(Some(0));
    }
    for (table, key) in [("payhook_batch_keys", "event_uid"), (FINISHED, "id")] {
        let query = in_range(tx, &format!("DELETE FROM {table} WHERE {key} >= $1 AND {key} < $2"));
        but_kept(query, "event_uid").execute(tx).await?;
    }
    let of_kept = links::of_events(On::Tx(tx), kept).await?;
    let attempts = in_range(tx, "DELETE FROM delivery_attempts WHERE delivery_id >= $1 AND delivery_id < $2");
    let attempts = attempts.and("attempted_at <", Some(cutoff));
    attempts.but_none_of("delivery_id", of_kept.iter().map(|link| link.id)).execute(tx).await?;
    let left = format!(
        "SELECT 1 FROM (SELECT event_uid FROM {waiting} UNION ALL SELECT event_uid FROM {finished}) AS d WHERE TRUE"
    );
    let left = but_kept(in_range(tx, &left), "event_uid").push("LIMIT 1").optional(tx).await?;
    Ok(left.is_none().then_some(removed))
}

pub async fn next_erased_events(tx: &mut Tx, erasure: &Erasure) -> Result<Vec<Uuid>> {
    let sql = tx.dialect().uids_of_merchant("uid <= $2", "ASC", EVENTS_A_STEP);
    let query = tx.query(sql).bind(erasure.merchant_id.as_str()).bind(erasure.last_event_uid);
    let mut uids = query.map(&mut *tx, |row| row.get("uid")).await?;
    // The erased webhooks may also have children's events, and what a publish that was under way has added since.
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

/// Those of the events that are another merchant's.
pub async fn not_of(tx: &mut Tx, merchant_id: &str, uids: &[Uuid]) -> Result<Vec<Uuid>> {
    let query = tx.query("SELECT uid FROM events WHERE merchant_id <> $1 AND").bind(merchant_id);
    query.one_of("uid", uids.iter().copied()).map(tx, |row| row.get("uid")).await
}

pub async fn deliveries_of(tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Link>> {
    let mut links = links::of_events(On::Tx(tx), uids).await?;
    links.retain(|link| uids.contains(&link.event_uid));
    Ok(links)
}

/// Deletes events and their finished deliveries. As with `remove_old`, false means that the transaction must be
/// rolled back.
pub async fn remove_events(tx: &mut Tx, uids: &[Uuid], links: &[Link]) -> Result<bool> {
    let ids = || links.iter().map(|link| link.id);
    tx.query("DELETE FROM events WHERE").one_of("uid", uids.iter().copied()).execute(tx).await?;
    batch_keys::delete_of_events(tx, uids).await?;
    tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", ids()).execute(tx).await?;
    tx.query("DELETE FROM delivery_attempts WHERE").one_of("delivery_id", ids()).execute(tx).await?;
    Ok(deliveries_of(tx, uids).await?.is_empty())
}
