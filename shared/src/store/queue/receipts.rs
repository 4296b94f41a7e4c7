//! Rows of `payhook_receipts`: what a lane holds in a dispatcher's memory, a pull webhook holds here.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::json;
use uuid::Uuid;

use super::due;
use crate::base::time::Time;
use crate::domain::queue::sending::{DueDelivery, Receipt};
use crate::domain::webhooks::webhook::Webhook;
use crate::store::jobs::recovery;
use crate::store::sql::{Database, On, QUEUE, Result, Row, Rows, Tx};

const EXPIRED_A_STEP: usize = 500;

/// An unanswered delivery's id, and its line if it is in one.
pub type Unanswered = (Uuid, Option<(String, bool)>);

/// The sealed part.
#[derive(Serialize, Deserialize)]
struct Kept {
    attempts: u32,
    step: u32,
    resumes_at: Option<Time>,
    replayed: bool,
    attempt: serde_json::Value,
}

pub fn line_of(delivery: &DueDelivery, webhook: &Webhook) -> Option<(String, bool)> {
    delivery.key(true).filter(|_| webhook.settings.ordered).map(|key| (key.to_owned(), delivery.livemode))
}

pub async fn unanswered(on: On<'_>, webhook_number: i64) -> Result<Vec<Unanswered>> {
    let query = on.query("SELECT delivery_id, ordering_key, livemode FROM payhook_receipts WHERE webhook_number = $1");
    let read =
        |row: &Row| Ok((row.get("delivery_id")?, row.get::<Option<String>>("ordering_key")?.zip(row.get("livemode")?)));
    query.bind(webhook_number).map(on, read).await
}

/// How many attempts those have had that still wait. None if the webhook has changed, or all sending is paused.
pub async fn still_waiting(tx: &mut Tx, webhook: &Webhook, ids: Vec<Uuid>) -> Result<HashMap<Uuid, u32>> {
    let query = tx
        .query("SELECT id, attempts FROM delivery_queue WHERE (SELECT version FROM webhooks WHERE number = $1) = $2")
        .push("AND (SELECT paused_at IS NULL FROM payhook_state) AND");
    let query = query.bind(webhook.number).bind(webhook.version).one_of("id", ids);
    Ok(query.map(tx, |row| Ok((row.get("id")?, row.number("attempts")?))).await?.into_iter().collect())
}

pub async fn insert(tx: &mut Tx, webhook: &Webhook, receipts: Vec<Receipt>) -> Result<()> {
    let mut rows = Rows::new(
        "payhook_receipts",
        "delivery_id, receipt, webhook_number, ordering_key, livemode, deadline, attempt",
    );
    for Receipt { id, delivery, deadline, attempt } in receipts {
        let DueDelivery { attempts, step, resumes_at, replayed, .. } = delivery;
        let kept = json!(Kept { attempts, step, resumes_at, replayed, attempt }).to_string();
        rows.push([
            delivery.id.into(),
            id.into(),
            webhook.number.into(),
            line_of(&delivery, webhook).map(|(key, _)| key).into(),
            delivery.livemode.into(),
            deadline.into(),
            tx.cipher.seal(kept.as_bytes(), id.as_bytes()).into(),
        ]);
    }
    rows.insert(tx).await
}

/// Leaves out one whose event has been erased, or whose key is lost.
pub async fn find(db: &Database, webhook: &Webhook, ids: &[Uuid]) -> Result<Vec<Receipt>> {
    let query =
        db.query("SELECT delivery_id, receipt, deadline, attempt FROM payhook_receipts WHERE webhook_number = $1 AND");
    let rows = query.bind(webhook.number).one_of("receipt", ids.iter().copied()).all(db).await?;
    let delivery_ids = rows.iter().map(|row| row.get("delivery_id")).collect::<Result<Vec<Uuid>>>()?;
    let jobs = recovery::jobs(db, webhook.number, &delivery_ids).await?.into_iter();
    let mut jobs = HashMap::<_, _>::from_iter(jobs.map(|job| (job.id, job.for_merchant(&webhook.merchant_id))));
    let mut receipts = Vec::new();
    for (row, delivery_id) in rows.iter().zip(delivery_ids) {
        let id: Uuid = row.get("receipt")?;
        let kept =
            db.cipher.open(row.get("attempt")?, id.as_bytes()).and_then(|json| serde_json::from_slice(&json).ok());
        if let Some((Kept { attempts, step, resumes_at, replayed, attempt }, job)) = kept.zip(jobs.remove(&delivery_id))
        {
            let delivery = DueDelivery { attempts, step, resumes_at, replayed, callback_url: None, ..job };
            receipts.push(Receipt { id, delivery, deadline: row.time("deadline")?, attempt });
        }
    }
    Ok(receipts)
}

/// Gives those that were still there.
pub async fn take(tx: &mut Tx, webhook_number: i64, ids: Vec<Uuid>) -> Result<Vec<Uuid>> {
    let query = tx.query("DELETE FROM payhook_receipts WHERE webhook_number = $1 AND").bind(webhook_number);
    query.one_of("receipt", ids).push("RETURNING receipt").map(tx, |row| row.get("receipt")).await
}

/// Some whose deadline has passed, each with its webhook's number.
pub async fn expired(db: &Database, now: Time) -> Result<Vec<(i64, Uuid)>> {
    let sql = format!(
        "SELECT webhook_number, receipt FROM payhook_receipts WHERE deadline < $1 ORDER BY deadline LIMIT {EXPIRED_A_STEP}"
    );
    db.query(sql).bind(now).map(db, |row| Ok((row.get("webhook_number")?, row.get("receipt")?))).await
}

/// Of webhooks by number and version, those that have changed, or have something due that is not handed out.
pub async fn with_news(db: &Database, webhooks: &[(i64, i64)], now: Time) -> Result<Vec<i64>> {
    let (mut query, mut wanted) = (db.query("").bind(now), Rows::new("wanted", "lane, known"));
    webhooks.iter().for_each(|(number, version)| wanted.push([(*number).into(), (*version).into()]));
    let sql = format!(
        "WITH l AS MATERIALIZED (SELECT lane, version <> known AS has_changed, {} AS horizon FROM {} CROSS JOIN {})
         SELECT lane FROM l WHERE has_changed OR (SELECT paused_at IS NULL FROM payhook_state)
            AND (SELECT id {} webhook_number = lane AND due_at <= horizon
                AND (SELECT 1 FROM payhook_receipts WHERE delivery_id = id) IS NULL ORDER BY due_at LIMIT 1) IS NOT NULL",
        due::horizon(),
        wanted.bind_as_table(&mut query),
        db.dialect().search_for_each("webhooks", "w", "w.number = lane"),
        db.dialect().by_webhook(QUEUE),
    );
    query.push(&sql).map(db, |row| row.get("lane")).await
}

/// Has a temporary webhook last until then.
pub async fn put_off_expiry(db: &Database, webhook_number: i64, until: Time) -> Result<()> {
    let query = db.query("UPDATE webhooks SET expires_at = $1 WHERE number = $2 AND expires_at IS NOT NULL");
    query.bind(until).bind(webhook_number).write_alone(db).await.map(drop)
}

pub async fn abandoned_webhooks(db: &Database, now: Time) -> Result<Vec<Uuid>> {
    let sql = "SELECT id FROM webhooks WHERE expires_at < $1 AND expires_at IS NOT NULL ORDER BY expires_at LIMIT 20";
    db.query(sql).bind(now).map(db, |row| row.get("id")).await
}
