//! Putting deliveries back into the queue, and adding those that a webhook missed.

use std::collections::HashSet;
use std::sync::Arc;

use uuid::Uuid;

use super::rows::{self, EVENT_COLUMNS};
use crate::base::time::Time;
use crate::domain::effects::Effects;
use crate::domain::sending::{INLINE_BYTES, Job, Placement};
use crate::domain::webhook::Webhook;
use crate::store::log::links::FINISHED;
use crate::store::sql::{Database, QUEUE, Result, Row, Rows, Tx, unindexed_text};

const CHUNK: usize = 250;
const PLACEMENT_COLUMNS: &str = "e.deliver_at, e.ordering_key, octet_length(e.data) + CAST(0 AS BIGINT) AS size";

/// A delivery that is about to join the queue.
pub struct Entrant {
    pub job: Job,
    deliver_at: Option<Time>,
    ordering_key: Option<Arc<str>>,
}

impl Entrant {
    fn read(row: &Row, job: Job) -> Result<Entrant> {
        let ordering_key = row.get::<Option<&str>>("ordering_key")?.map(Into::into);
        Ok(Entrant { job, deliver_at: row.optional_time("deliver_at")?, ordering_key })
    }

    fn enqueue(&self, waiting: &mut Rows, webhook: &Webhook, effects: &mut Effects) {
        let (ordered, ordering_key) = (webhook.settings.ordered, self.ordering_key.as_deref());
        rows::enqueue(waiting, effects, &self.job, Placement { deliver_at: self.deliver_at, ordered, ordering_key });
    }
}

/// Starts finished deliveries anew and makes retrying ones due. Gives how many there were of both.
pub async fn retry(tx: &mut Tx, webhook: &Webhook, ids: &[Uuid], effects: &mut Effects) -> Result<u64> {
    let hurried = tx
        .query("UPDATE delivery_queue SET next_attempt_at = $1, due_at = CASE WHEN due_at > $1 THEN $1 ELSE due_at END")
        .bind(effects.now)
        .push(&format!("WHERE {} = 'retrying' AND", unindexed_text("status")))
        .one_of("id", ids.iter().copied());
    let hurried = hurried.execute(tx).await?;
    effects.wake(webhook.number, effects.now);

    let finished =
        format!("SELECT d.attempts, d.replayed, {EVENT_COLUMNS}, {PLACEMENT_COLUMNS} FROM webhook_deliveries d");
    let finished =
        tx.query(finished).push("LEFT JOIN events e ON e.uid = d.event_uid WHERE").one_of("d.id", ids.iter().copied());
    let finished = finished.push("ORDER BY d.id").push(&tx.dialect().lock_for_change("d")).all(&mut *tx).await?;
    let (mut waiting, mut moved) = (rows::waiting_rows(), Vec::new());
    for row in &finished {
        let job = Job {
            attempts: row.number("attempts")?,
            replayed: row.get("replayed")?,
            ..rows::read_job(row, webhook.number)?
        };
        moved.push(job.id);
        Entrant::read(row, job)?.enqueue(&mut waiting, webhook, effects);
    }
    let restarted = tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", moved).execute(tx).await?;
    waiting.insert(tx).await?;
    Ok(hurried + restarted)
}

/// The webhook's next failed and retrying deliveries between two ids.
pub async fn next_undelivered(tx: &mut Tx, webhook_number: i64, after: Uuid, end: Uuid) -> Result<Vec<Uuid>> {
    let [failed, retrying] = [(FINISHED, "failed"), (QUEUE, "retrying")].map(|(table, status)| {
        let ids =
            tx.dialect().first_ids_of_webhook(table, &format!("status = '{status}' AND id > $2 AND id < $3"), CHUNK);
        format!("SELECT id FROM ({ids}) AS {status}")
    });
    let query = tx.query(format!("{failed} UNION ALL {retrying} ORDER BY id LIMIT {CHUNK}"));
    query.bind(webhook_number).bind(after).bind(end).map(tx, |row| row.get("id")).await
}

/// The merchant's next events between two uids, as replays to the webhook. Small data comes along if it has a filter.
pub async fn next_events(db: &Database, webhook: &Webhook, after: Uuid, end: Uuid) -> Result<Vec<Entrant>> {
    let uids = db.dialect().uids_of_merchant("uid > $2 AND uid < $3", "ASC", CHUNK);
    let chosen = db.dialect().among("e.uid", &format!("({uids})"));
    let inline = if webhook.settings.filter.is_some() { INLINE_BYTES } else { 0 };
    let sql = format!(
            "SELECT {EVENT_COLUMNS}, {PLACEMENT_COLUMNS}, CASE WHEN octet_length(e.data) <= {inline} THEN e.data END AS data
             FROM events e WHERE {chosen} ORDER BY e.uid"
        );
    let read = |row: &Row| {
        let data = row.get::<Option<&str>>("data")?.map(Into::into);
        Entrant::read(row, Job { replayed: true, data, ..rows::read_job(row, webhook.number)? })
    };
    db.query(sql).bind(webhook.merchant_id.as_str()).bind(after).bind(end).map(db, read).await
}

/// Adds those that the webhook never had, and gives how many.
pub async fn add_missing(tx: &mut Tx, webhook: &Webhook, entrants: &[Entrant], effects: &mut Effects) -> Result<u64> {
    let jobs = || entrants.iter().map(|entrant| &entrant.job);
    // Retention or an erasure may have removed an event since it was read, and must now wait for this.
    let stored = tx.query("SELECT uid FROM events WHERE").one_of("uid", jobs().map(|job| job.event_uid));
    let stored = stored.push(tx.dialect().lock_against_deletion());
    let stored: HashSet<Uuid> = stored.map(&mut *tx, |row| row.get("uid")).await?.into_iter().collect();
    let known = tx.query("SELECT id FROM delivery_queue WHERE").one_of("id", jobs().map(|job| job.id));
    let known = known.push("UNION ALL SELECT id FROM webhook_deliveries WHERE").one_of("id", jobs().map(|job| job.id));
    let known: HashSet<Uuid> = known.map(&mut *tx, |row| row.get("id")).await?.into_iter().collect();
    let (mut waiting, mut count) = (rows::waiting_rows(), 0);
    for entrant in
        entrants.iter().filter(|Entrant { job, .. }| stored.contains(&job.event_uid) && !known.contains(&job.id))
    {
        entrant.enqueue(&mut waiting, webhook, effects);
        count += 1;
    }
    waiting.insert(tx).await.map(|()| count)
}
