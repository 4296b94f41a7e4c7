//! Putting deliveries back into the queue, and adding those that a webhook missed.

use crate::store::history::archive;
use crate::store::merchants::{self, erasure};
use crate::store::webhooks;
use std::collections::{HashMap, HashSet};

use uuid::Uuid;

use crate::base::id;
use crate::domain::history::delivery::{Attempt, DeliveryStatus};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::{DueDelivery, INLINE_BYTES};
use crate::domain::webhooks::channel;
use crate::domain::webhooks::webhook::Webhook;
use crate::store::history::attempts;
use crate::store::history::links::FINISHED;
use crate::store::queue::rows::{self, EVENT_COLUMNS};
use crate::store::sql::{Database, On, QUEUE, Result, Row, Rows, Tx, unindexed_text};

const CHUNK: usize = 250;
const SIZE: &str = "octet_length(e.data) + CAST(0 AS BIGINT) AS size";

/// The webhook's next deliveries of these statuses between two ids.
pub async fn next_of(
    db: &Database,
    webhook_number: i64,
    statuses: &[DeliveryStatus],
    after: Uuid,
    end: Uuid,
) -> Result<Vec<Uuid>> {
    let branches = statuses.iter().map(|status| {
        let table = if status.is_waiting() { QUEUE } else { FINISHED };
        let ids =
            db.dialect().first_ids_of_webhook(table, &format!("status = '{status}' AND id > $2 AND id < $3"), CHUNK);
        format!("SELECT id FROM ({ids}) AS {status}")
    });
    let query = db.query(format!("{} ORDER BY id LIMIT {CHUNK}", Vec::from_iter(branches).join(" UNION ALL ")));
    query.bind(webhook_number).bind(after).bind(end).map(db, |row| row.get("id")).await
}

/// The webhook's deliveries with these ids, as first attempts, unless their data has been erased.
pub async fn jobs(db: &Database, webhook_number: i64, ids: &[Uuid]) -> Result<Vec<DueDelivery>> {
    // Turning a delivery's id once more by its webhook's number gives its event's.
    let uids = ids.iter().map(|id| id::of_delivery(*id, webhook_number));
    let query = db
        .query(format!("SELECT {EVENT_COLUMNS}, {SIZE} FROM events e WHERE erased_at IS NULL AND"))
        .one_of("e.uid", uids);
    query.map(db, |row| rows::read_job(row, &db.cipher, webhook_number)).await
}

/// Makes retrying deliveries due now, and starts finished ones anew: all, or `only` those of one status. Gives how
/// many there were of both.
pub async fn retry(
    tx: &mut Tx,
    webhook: &Webhook,
    jobs: &[DueDelivery],
    only: Option<DeliveryStatus>,
    effects: &mut Effects,
) -> Result<u64> {
    let ids = || jobs.iter().map(|job| job.id);
    let hurried = tx
        .query("UPDATE delivery_queue SET resumes_at = CASE WHEN next_attempt_at > $1 AND held_by IS NULL")
        .push("THEN next_attempt_at ELSE resumes_at END,")
        .push("next_attempt_at = $1, due_at = CASE WHEN due_at > $1 THEN $1 ELSE due_at END")
        .bind(effects.now)
        .push(&format!("WHERE {} = 'retrying' AND", unindexed_text("status")));
    let hurried = hurried.one_of("id", ids()).execute(tx).await?;
    effects.wake(webhook.number, effects.now);

    let finished = tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", ids());
    let finished = finished.and(&(unindexed_text("status") + " ="), only.map(DeliveryStatus::as_str));
    let cipher = tx.cipher.clone();
    let read = |row: &Row| {
        if let Some(time) = row.optional_time("counted_at")? {
            effects.uncount(webhook.number, row.get("livemode")?, row.name("status")?, time);
        }
        let success = row
            .optional_time("attempted_at")?
            .map(|_| attempts::read_attempt(row, &cipher, row.get("id")?))
            .transpose()?;
        Ok((row.get("id")?, (row.number("number")?, row.get("replayed")?, success)))
    };
    let last_attempt = "SELECT max(attempted_at + duration_ms) FROM delivery_attempts WHERE delivery_id = id";
    let returned = format!(
        "RETURNING id, replayed, livemode, status, coalesce(finished_at, ({last_attempt})) AS counted_at, {}",
        attempts::of_delivery_row()
    );
    let finished = finished.push(&returned).map(&mut *tx, read).await?;
    let finished: HashMap<Uuid, (u32, bool, Option<Attempt>)> = finished.into_iter().collect();
    let (mut waiting, mut successes) = (rows::waiting_rows(), attempts::rows());
    for (job, (attempts, replayed, success)) in jobs.iter().filter_map(|job| Some((job, finished.get(&job.id)?))) {
        let delivery =
            DueDelivery { attempts: *attempts, replayed: *replayed, ..job.clone().for_merchant(&webhook.merchant_id) };
        rows::enqueue(&mut waiting, effects, &delivery, webhook.settings.ordered);
        success.iter().for_each(|success| successes.push(attempts::row(&delivery, success, cipher.sealer().as_ref())));
    }
    successes.insert(tx).await?;
    archive::reopen(tx, jobs.iter().filter(|job| finished.contains_key(&job.id)).map(|job| job.event_uid)).await?;
    waiting.insert(tx).await.map(|()| hurried + finished.len() as u64)
}

/// How many of the webhook's deliveries wait for a further attempt, up to a million.
pub async fn count_retrying(db: &Database, webhook_number: i64) -> Result<i64> {
    let ids = db.dialect().first_ids_of_webhook(QUEUE, "status = 'retrying'", 1_000_000);
    db.query(format!("SELECT count(*) AS found FROM ({ids}) AS retrying"))
        .bind(webhook_number)
        .one(db)
        .await?
        .get("found")
}

/// The next events between two uids that may be for the webhook: its merchant's, and if it asks its children's.
pub async fn next_events(db: &Database, webhook: &Webhook, after: Uuid, end: Uuid) -> Result<Vec<Uuid>> {
    let mut sql = db.dialect().uids_of_merchant("uid > $2 AND uid < $3", "ASC", CHUNK);
    if webhook.settings.include_children {
        let others = merchants::uids_of_children(
            "$1",
            &format!("uid > $2 AND uid < $3 AND {}", erasure::spared("events")),
            CHUNK,
        );
        sql = format!(
            "SELECT uid FROM ({sql}) AS own UNION ALL SELECT uid FROM ({others}) AS others ORDER BY uid LIMIT {CHUNK}"
        );
    }
    db.query(sql).bind(webhook.merchant_id.as_str()).bind(after).bind(end).map(db, |row| row.get("uid")).await
}

/// Those of the events in its channels that the webhook never had, as replays to it. Small data comes along if it has a filter.
pub async fn missed(db: &Database, webhook: &Webhook, uids: &[Uuid]) -> Result<Vec<DueDelivery>> {
    let delivery = |uid: &Uuid| id::of_delivery(*uid, webhook.number);
    let known = known(db.into(), uids.iter().map(delivery).collect()).await?;
    let missed: Vec<Uuid> = uids.iter().filter(|uid| !known.contains(&delivery(uid))).copied().collect();
    if missed.is_empty() {
        return Ok(Vec::new());
    }
    let inline = if webhook.settings.filter.is_some() { INLINE_BYTES } else { 0 };
    let data = format!("CASE WHEN octet_length(e.data) <= {inline} THEN e.data END AS data");
    let read = |row: &Row| {
        let job = DueDelivery { replayed: true, ..rows::read_job_with_data(row, &db.cipher, webhook.number)? };
        Ok(channel::hears(&webhook.settings.channels, &row.list("channels")?).then_some(job))
    };
    let query = db
        .query(format!("SELECT {EVENT_COLUMNS}, e.channels, {SIZE}, {data} FROM events e WHERE erased_at IS NULL AND"));
    Ok(query.one_of("e.uid", missed).map(db, read).await?.into_iter().flatten().collect())
}

/// Those of the ids that a delivery has.
async fn known(on: On<'_>, ids: Vec<Uuid>) -> Result<HashSet<Uuid>> {
    if ids.is_empty() {
        return Ok(HashSet::new());
    }
    let (mut query, mut wanted) = (on.query(""), Rows::new("wanted", "wanted_id"));
    ids.into_iter().for_each(|id| wanted.push([id.into()]));
    let wanted = wanted.bind_as_table(&mut query);
    let branches = ["delivery_queue", "webhook_deliveries"].map(|table| {
        format!(
            "SELECT d.id FROM {wanted} CROSS JOIN {}",
            on.dialect().find_for_each(table, "d", ("id", "wanted_id"), "TRUE")
        )
    });
    let query = query.push(&branches.join(" UNION ALL "));
    Ok(query.map(on, |row| row.get("id")).await?.into_iter().collect())
}

/// Adds those that their webhook never had, and gives how many.
pub async fn add_missing(
    tx: &mut Tx,
    jobs: &[DueDelivery],
    is_ordered: impl Fn(i64) -> bool,
    effects: &mut Effects,
) -> Result<u64> {
    // Retention or an erasure may have removed an event since it was read, and must now wait for this.
    let stored = tx
        .query("SELECT uid FROM events WHERE erased_at IS NULL AND")
        .one_of("uid", jobs.iter().map(|job| job.event_uid));
    let stored = stored.push(tx.dialect().lock_against_deletion());
    let stored: HashSet<Uuid> = stored.map(&mut *tx, |row| row.get("uid")).await?.into_iter().collect();
    let known = known(tx.into(), jobs.iter().map(|job| job.id).collect()).await?;
    let owners = webhooks::merchants_of(tx, jobs.iter().map(|job| job.webhook_number).collect()).await?;
    let (mut waiting, mut count) = (rows::waiting_rows(), 0);
    for job in jobs.iter().filter(|job| stored.contains(&job.event_uid) && !known.contains(&job.id)) {
        let owner = owners.get(&job.webhook_number).map_or(&*job.merchant_id, String::as_str);
        rows::enqueue(&mut waiting, effects, &job.clone().for_merchant(owner), is_ordered(job.webhook_number));
        count += 1;
    }
    archive::reopen(tx, jobs.iter().filter(|job| !known.contains(&job.id)).map(|job| job.event_uid)).await?;
    waiting.insert(tx).await.map(|()| count)
}
