//! Mail that has yet to be sent.

use std::collections::HashSet;

use serde_json::json;
use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::domain::health::mail::{Mail, Notice};
use crate::store::sql::{Database, Result, Row, Rows, Tx, unindexed_number};

pub async fn insert(
    tx: &mut Tx,
    webhook_number: i64,
    recipients: &[String],
    notice: &Notice,
    now: Time,
    due_at: Time,
) -> Result<()> {
    let mut rows = Rows::new("payhook_mail", "id, webhook_number, recipient, notice, attempts, due_at");
    for recipient in recipients {
        let (id, notice) = (id::new(now), json!(notice).to_string());
        rows.push([
            id.into(),
            webhook_number.into(),
            recipient.as_str().into(),
            notice.into(),
            0_i64.into(),
            due_at.into(),
        ]);
    }
    rows.insert(tx).await
}

/// Deletes the webhook's mail that was held back and is not due yet. False if there was none.
pub async fn withdraw(tx: &mut Tx, webhook_number: i64, now: Time) -> Result<bool> {
    let sql = format!(
        "DELETE FROM payhook_mail WHERE webhook_number = $1 AND attempts = 0 AND {} > $2",
        unindexed_number("due_at")
    );
    Ok(tx.query(sql).bind(webhook_number).bind(now).execute(tx).await? > 0)
}

/// Gives the mail that waits for addresses that are no longer listed to those that are new in the list.
pub async fn readdress(
    tx: &mut Tx,
    webhook_numbers: Vec<i64>,
    before: &[String],
    after: &[String],
    now: Time,
) -> Result<()> {
    let added = Vec::from_iter(after.iter().filter(|address| !before.contains(address)).cloned());
    let query = tx
        .query("SELECT id, webhook_number, recipient, notice, attempts, due_at, error FROM payhook_mail WHERE")
        .one_of("webhook_number", webhook_numbers);
    let mut rows = query.all(&mut *tx).await?;
    rows.sort_by_key(|row| row.get::<Uuid>("id").ok());
    let (mut stale, mut moved) = (Vec::<Uuid>::new(), HashSet::<String>::new());
    for row in rows {
        if !after.contains(&row.get("recipient")?) {
            stale.push(row.get("id")?);
            if !added.is_empty() && moved.insert(row.get("notice")?) {
                insert(tx, row.get("webhook_number")?, &added, &row.json("notice")?, now, row.time("due_at")?).await?;
            }
        }
    }
    tx.query("DELETE FROM payhook_mail WHERE").one_of("id", stale).execute(tx).await.map(drop)
}

/// The mail that has been due longest, of those that would pass no earlier one about their webhook.
pub async fn next_due(db: &Database, now: Time) -> Result<Option<Mail>> {
    let sql = "SELECT id, recipient, notice, attempts FROM payhook_mail m WHERE due_at <= $1
        AND (SELECT 1 FROM payhook_mail e WHERE e.webhook_number = m.webhook_number AND e.id < m.id AND e.recipient = m.recipient
            ORDER BY e.id LIMIT 1) IS NULL ORDER BY due_at, id LIMIT 1";
    let read = |row: &Row| {
        let (recipient, notice) = (row.get("recipient")?, row.json("notice")?);
        Ok(Mail {
            id: row.get("id")?,
            recipient,
            merchant_name: None,
            notice,
            attempts: row.number::<u32>("attempts")? + 1,
        })
    };
    Ok(db.query(sql).bind(now).map(db, read).await?.pop())
}

/// Counts the attempt, and keeps others off the mail until then. False if another process was first.
pub async fn claim(tx: &mut Tx, mail: &Mail, until: Time) -> Result<bool> {
    let query = tx.query("UPDATE payhook_mail SET attempts = $1, due_at = $2 WHERE id = $3 AND attempts = $1 - 1");
    Ok(query.bind(mail.attempts).bind(until).bind(mail.id).execute(tx).await? > 0)
}

pub async fn put_off(tx: &mut Tx, id: Uuid, error: &str, until: Time) -> Result<()> {
    let query = tx.query("UPDATE payhook_mail SET error = $1, due_at = $2 WHERE id = $3");
    query.bind(error).bind(until).bind(id).execute(tx).await.map(drop)
}

pub async fn delete(db: &Database, id: Uuid) -> Result<()> {
    db.delete_among("payhook_mail", "id", vec![id]).await.map(drop)
}

/// True if more may be as old.
pub async fn prune(db: &Database, before: Time) -> Result<bool> {
    let old = db.query("SELECT id FROM payhook_mail WHERE id < $1 ORDER BY id LIMIT 1000").bind(id::first_at(before));
    db.delete_among("payhook_mail", "id", old.map(db, |row| row.get::<Uuid>("id")).await?).await
}

/// How much has been tried or is due, and when the oldest of that was stored, with its last error.
pub async fn backlog(db: &Database, now: Time) -> Result<(i64, Option<(Time, Option<String>)>)> {
    let waiting = format!("FROM payhook_mail WHERE attempts > 0 OR {} <= $1", unindexed_number("due_at"));
    let count = db.query(format!("SELECT count(*) AS mails {waiting}")).bind(now).one(db).await?.get("mails")?;
    if count == 0 {
        return Ok((0, None));
    }
    let oldest = db.query(format!("SELECT id, error {waiting} ORDER BY id LIMIT 1")).bind(now);
    Ok((count, oldest.map(db, |row| Ok((id::time_of(row.get("id")?), row.get("error")?))).await?.pop()))
}
