//! Rows of `webhook_health`: one for each webhook whose last attempt failed.

pub mod mail;
pub mod outages;

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::sql::{Database, Result, Row, Rows, Tx};
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::health::failing::Trouble;
use crate::domain::queue::sending::Outcome;

pub async fn load(tx: &mut Tx, outcomes: &[&Outcome]) -> Result<HashMap<i64, Trouble>> {
    let numbers: BTreeSet<i64> = outcomes.iter().map(|outcome| outcome.job.webhook_number).collect();
    let query = tx.query("SELECT webhook_number, merchant_id, failures, first_failure_at, failing, last_failure_at, failing_ms FROM webhook_health WHERE").one_of("webhook_number", numbers);
    Ok(query.map(tx, |row| Ok((row.get("webhook_number")?, read_trouble(row)?))).await?.into_iter().collect())
}

fn read_trouble(row: &Row) -> Result<Trouble> {
    Ok(Trouble {
        failures: row.number("failures")?,
        first_failure_at: row.time("first_failure_at")?,
        last_failure_at: row.time("last_failure_at")?,
        time_failing: Duration::from_millis(row.number("failing_ms")?),
        failing: row.get("failing")?,
    })
}

pub async fn save(
    tx: &mut Tx,
    outcomes: &[&Outcome],
    before: &HashMap<i64, Trouble>,
    mut after: HashMap<i64, Trouble>,
) -> Result<()> {
    let mended: Vec<i64> = before.keys().copied().filter(|number| !after.contains_key(number)).collect();
    if !mended.is_empty() {
        forget(tx, mended).await?;
    }
    let replace =
        "(webhook_number) DO UPDATE SET failures = excluded.failures, first_failure_at = excluded.first_failure_at,
        last_failure_at = excluded.last_failure_at, failing_ms = excluded.failing_ms, failing = excluded.failing";
    let mut rows = Rows::new(
        "webhook_health",
        "webhook_number, merchant_id, failures, first_failure_at, last_failure_at, failing_ms, failing",
    )
    .on_conflict(replace);
    for Outcome { job, .. } in outcomes {
        if let Some(trouble) =
            after.remove(&job.webhook_number).filter(|trouble| before.get(&job.webhook_number) != Some(trouble))
        {
            let Trouble { failures, first_failure_at, last_failure_at, time_failing, failing } = trouble;
            rows.push([
                job.webhook_number.into(),
                (&job.merchant_id).into(),
                failures.into(),
                first_failure_at.into(),
                last_failure_at.into(),
                i64::try_from(time_failing.as_millis()).unwrap_or(i64::MAX).into(),
                failing.into(),
            ]);
        }
    }
    rows.insert(tx).await
}

pub async fn forget(tx: &mut Tx, webhook_numbers: Vec<i64>) -> Result<()> {
    tx.query("DELETE FROM webhook_health WHERE").one_of("webhook_number", webhook_numbers).execute(tx).await.map(drop)
}

/// Has the webhook's failures, if any, count from `now`.
pub async fn restart(tx: &mut Tx, webhook_number: i64, now: Time) -> Result<()> {
    let restart = tx.query("UPDATE webhook_health SET first_failure_at = $1, last_failure_at = $1, failing_ms = 0 WHERE webhook_number = $2");
    restart.bind(now).bind(webhook_number).execute(tx).await.map(drop)
}

/// The numbers of the webhooks that have been failing longest. Test data fails only a webhook that takes nothing else.
pub async fn longest_failing(
    db: &Database,
    scope: &Scope,
    mode: Mode,
    livemode: Option<bool>,
    limit: usize,
) -> Result<Vec<i64>> {
    let query = db.query("SELECT webhook_number FROM webhook_health WHERE failing").within(scope, "merchant_id");
    let query = query.and("(SELECT mode FROM webhooks WHERE number = webhook_number) =", mode.only());
    let query = query.and("((SELECT mode FROM webhooks WHERE number = webhook_number) <> 'test') =", livemode);
    query.push(&format!("ORDER BY first_failure_at LIMIT {limit}")).map(db, |row| row.get("webhook_number")).await
}
