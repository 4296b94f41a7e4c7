//! Retry and replay. Both walk their range in short transactions, so memory stays flat and publishing goes on.

use std::collections::HashSet;

use uuid::Uuid;

use super::effects::Effects;
use super::publish::Route;
use super::queue::{self, EVENT_COLUMNS, INLINE_BYTES, Job, Placement};
use super::sql::{Lock, Query, Result, Row, Tx, despite_races};
use super::{Store, events};
use crate::id;
use crate::time::Period;
use crate::webhook::Webhook;

const CHUNK: usize = 250;
const PLACEMENT_COLUMNS: &str = "e.deliver_at, e.ordering_key, octet_length(e.data) + CAST(0 AS BIGINT) AS size";

fn placement<'a>(row: &'a Row, webhook: &Webhook) -> Result<Placement<'a>> {
    let (deliver_at, ordering_key) = (row.optional_time("deliver_at")?, row.get("ordering_key")?);
    Ok(Placement { deliver_at, ordered: webhook.settings.ordered, ordering_key })
}

/// Starts finished deliveries anew and makes retrying ones due. Gives how many there were of both.
async fn retry(tx: &mut Tx, webhook: &Webhook, ids: &[Uuid], effects: &mut Effects) -> Result<u64> {
    let hurried = tx
        .query("UPDATE delivery_queue SET next_attempt_at = $1, due_at = CASE WHEN due_at > $1 THEN $1 ELSE due_at END")
        .bind(effects.now)
        .push("WHERE status || '' = 'retrying' AND")
        .one_of("id", ids.iter().copied());
    let hurried = hurried.execute(tx).await?;
    effects.wake(webhook.number, effects.now);

    let finished =
        format!("SELECT d.attempts, d.replayed, {EVENT_COLUMNS}, {PLACEMENT_COLUMNS} FROM webhook_deliveries d");
    let finished =
        tx.query(finished).push("LEFT JOIN events e ON e.uid = d.event_uid WHERE").one_of("d.id", ids.iter().copied());
    let finished = finished.push("ORDER BY d.id").push(tx.engine().pick("", "FOR UPDATE OF d")).all(&mut *tx).await?;
    let (mut waiting, mut moved) = (queue::waiting_rows(), Vec::new());
    for row in &finished {
        let job = Job {
            attempts: row.number("attempts")?,
            replayed: row.get("replayed")?,
            ..Job::of_event_row(row, webhook.number)?
        };
        queue::enqueue(&mut waiting, effects, &job, placement(row, webhook)?);
        moved.push(job.id);
    }
    let restarted = tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", moved).execute(tx).await?;
    waiting.insert(tx).await?;
    Ok(hurried + restarted)
}

impl Store {
    /// Retries one of the webhook's deliveries, whatever its outcome. Gives 0 if it has yet to be tried.
    pub async fn retry_delivery(&self, webhook: &Webhook, delivery_id: Uuid) -> Result<u64> {
        despite_races(|| async {
            let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
            let retried = retry(&mut tx, webhook, &[delivery_id], &mut effects).await?;
            self.commit(tx, effects).await.map(|()| retried)
        })
        .await
    }

    /// Retries every failed and retrying delivery of the period's events, oldest first.
    pub async fn retry_period(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        let ((mut after, end), mut retried) = (self.id_range(period), 0);
        while let Some((last, count)) = despite_races(|| self.retry_chunk(webhook, after, end)).await? {
            (after, retried) = (last, retried + count);
        }
        Ok(retried)
    }

    /// Gives the last id that it reached and how many it retried; `None` at the end.
    async fn retry_chunk(&self, webhook: &Webhook, after: Uuid, end: Uuid) -> Result<Option<(Uuid, u64)>> {
        let next = |table: &str, status: &str| {
            let ids = queue::first_ids(
                self.db.engine(),
                table,
                &format!("status = '{status}' AND id > $2 AND id < $3"),
                CHUNK,
            );
            format!("SELECT id FROM ({ids}) AS {status}")
        };
        let (failed, retrying) = (next("webhook_deliveries", "failed"), next("delivery_queue", "retrying"));
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        // Two retries at once would otherwise both restart a delivery that the first has seen through.
        tx.lock(Lock::Recovery(webhook.number)).await?;
        let query = tx.query(format!("{failed} UNION ALL {retrying} ORDER BY id LIMIT {CHUNK}"));
        let ids: Vec<Uuid> = query.bind(webhook.number).bind(after).bind(end).map(&mut tx, |row| row.get("id")).await?;
        let Some(&last) = ids.last() else { return Ok(None) };
        let retried = retry(&mut tx, webhook, &ids, &mut effects).await?;
        self.commit(tx, effects).await.map(|()| Some((last, retried)))
    }

    /// Makes deliveries for the period's events that the webhook takes and never had.
    pub async fn replay(&self, webhook: &Webhook, period: Period) -> Result<u64> {
        let ((mut after, end), mut replayed) = (self.id_range(period), 0);
        let route = Route::of(webhook)?;
        loop {
            let rows = self.events_after(webhook, after, end).all(&self.db).await?;
            let Some(last) = rows.last() else { return Ok(replayed) };
            after = last.get("event_uid")?;
            let mut matching = Vec::new();
            for row in &rows {
                let job = Job { replayed: true, ..Job::of_event_row(row, webhook.number)? };
                if !job.test
                    && route.takes_type(&job.event_type)
                    && self.passes_filter(&route, row, job.event_uid).await?
                {
                    matching.push((job, placement(row, webhook)?));
                }
            }
            if !matching.is_empty() {
                replayed += self.enqueue_missing(webhook, &matching).await?;
            }
        }
    }

    fn events_after(&self, webhook: &Webhook, after: Uuid, end: Uuid) -> Query {
        let engine = self.db.engine();
        let uids = events::uids_of_merchant(engine, "uid > $2 AND uid < $3", "ASC", CHUNK);
        let chosen = engine.among("e.uid", &format!("({uids})"));
        let inline = if webhook.settings.filter.is_some() { INLINE_BYTES } else { 0 };
        let sql = format!(
            "SELECT {EVENT_COLUMNS}, {PLACEMENT_COLUMNS}, CASE WHEN octet_length(e.data) <= {inline} THEN e.data END AS data
             FROM events e WHERE {chosen} ORDER BY e.uid"
        );
        self.db.query(sql).bind(webhook.merchant_id.as_str()).bind(after).bind(end)
    }

    async fn passes_filter(&self, route: &Route, row: &Row, event_uid: Uuid) -> Result<bool> {
        let Some(filter) = &route.filter else { return Ok(true) };
        Ok(match row.get::<Option<&str>>("data")? {
            Some(data) => filter.matches(data),
            None => self.event_data(event_uid).await?.is_some_and(|data| filter.matches(&data)),
        })
    }

    async fn enqueue_missing(&self, webhook: &Webhook, jobs: &[(Job, Placement<'_>)]) -> Result<u64> {
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        tx.lock(Lock::Recovery(webhook.number)).await?;
        let ids = || jobs.iter().map(|(job, _)| job.id);
        // Retention or an erasure may have removed an event since it was read, and must now wait for this.
        let stored = tx.query("SELECT uid FROM events WHERE").one_of("uid", jobs.iter().map(|(job, _)| job.event_uid));
        let stored = stored.push(tx.engine().pick("", "FOR KEY SHARE"));
        let stored: HashSet<Uuid> = stored.map(&mut tx, |row| row.get("uid")).await?.into_iter().collect();
        let known = tx.query("SELECT id FROM delivery_queue WHERE").one_of("id", ids());
        let known = known.push("UNION ALL SELECT id FROM webhook_deliveries WHERE").one_of("id", ids());
        let known: HashSet<Uuid> = known.map(&mut tx, |row| row.get("id")).await?.into_iter().collect();
        let (mut waiting, mut count) = (queue::waiting_rows(), 0);
        for (job, placement) in
            jobs.iter().filter(|(job, _)| stored.contains(&job.event_uid) && !known.contains(&job.id))
        {
            queue::enqueue(&mut waiting, &mut effects, job, *placement);
            count += 1;
        }
        waiting.insert(&mut tx).await?;
        self.commit(tx, effects).await.map(|()| count)
    }

    /// Ends at the present at the latest, or a busy publisher could keep the walk going for ever.
    fn id_range(&self, period: Period) -> (Uuid, Uuid) {
        let present = id::first_at(id::time_of(id::new(self.clock.now())) + std::time::Duration::from_millis(100));
        (
            period.since.map_or(Uuid::nil(), id::first_at),
            period.until.map_or(present, |until| id::first_at(until).min(present)),
        )
    }
}
