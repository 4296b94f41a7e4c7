//! Webhook health, and the alerts that its changes raise, committed with the attempts that cause them.

use std::collections::{BTreeSet, HashMap};

use serde_json::{Value, json};

use super::record::{Outcome, Verdict};
use crate::event::{Content, NewEvent, OPERATOR};
use crate::health::{HealthPolicy, Trouble};
use crate::store::effects::Effects;
use crate::store::publish::{Directory, Plan};
use crate::store::sql::{On, Result, Rows, Tx};
use crate::store::{Store, webhooks};

#[derive(Default)]
struct Alerts(Vec<NewEvent>);

impl Alerts {
    fn raise(&mut self, event_type: &str, cause: &Outcome, details: Value) {
        // An alert's own failure raises none, or one dead receiver would feed itself for ever.
        if &*cause.job.merchant_id == OPERATOR {
            return;
        }
        // Alerts go on to pagers and chats, and a query may hold a token.
        let url = cause.attempt.url.split('?').next();
        let mut data = json!({"merchantId": cause.job.merchant_id, "webhookId": cause.webhook_id, "url": url});
        if let (Some(data), Value::Object(details)) = (data.as_object_mut(), details) {
            data.extend(details);
        }
        let content = Content::new(OPERATOR, event_type, data.to_string().into());
        let content = Content { ordering_key: Some(cause.webhook_id.to_string().into()), ..content };
        self.0.push(NewEvent { id: None, idempotency_key: None, content });
    }
}

async fn load_troubles(tx: &mut Tx, outcomes: &[&Outcome]) -> Result<HashMap<i64, Trouble>> {
    let numbers: BTreeSet<i64> = outcomes.iter().map(|outcome| outcome.job.webhook_number).collect();
    let query = tx.query("SELECT * FROM webhook_health WHERE").one_of("webhook_number", numbers);
    let troubles = query.map(tx, |row| {
        let (failures, first_failure_at) = (row.number("failures")?, row.time("first_failure_at")?);
        Ok((row.get("webhook_number")?, Trouble { failures, first_failure_at, failing: row.get("failing")? }))
    });
    Ok(troubles.await?.into_iter().collect())
}

async fn save_troubles(
    tx: &mut Tx,
    outcomes: &[&Outcome],
    before: &HashMap<i64, Trouble>,
    mut after: HashMap<i64, Trouble>,
) -> Result<()> {
    let mended: Vec<i64> = before.keys().copied().filter(|number| !after.contains_key(number)).collect();
    if !mended.is_empty() {
        tx.query("DELETE FROM webhook_health WHERE").one_of("webhook_number", mended).execute(tx).await?;
    }
    let replace = "(webhook_number) DO UPDATE SET failures = excluded.failures, first_failure_at = excluded.first_failure_at, failing = excluded.failing";
    let mut rows = Rows::new("webhook_health", "webhook_number, merchant_id, failures, first_failure_at, failing")
        .on_conflict(replace);
    for Outcome { job, .. } in outcomes {
        if let Some(trouble) =
            after.remove(&job.webhook_number).filter(|trouble| before.get(&job.webhook_number) != Some(trouble))
        {
            let Trouble { failures, first_failure_at, failing } = trouble;
            rows.push([
                job.webhook_number.into(),
                (&job.merchant_id).into(),
                failures.into(),
                first_failure_at.into(),
                failing.into(),
            ]);
        }
    }
    rows.insert(tx).await
}

/// False if it is not active, or has had its URL changed since the attempt.
async fn disable(tx: &mut Tx, cause: &Outcome, reason: &str, effects: &mut Effects) -> Result<bool> {
    webhooks::touch(tx, cause.job.webhook_number, effects).await?;
    let sql = "UPDATE webhooks SET status = 'disabled', disabled_reason = $1 WHERE number = $2 AND status = 'active' AND url = $3";
    Ok(tx.query(sql).bind(reason).bind(cause.job.webhook_number).bind(cause.attempt.url.as_str()).execute(tx).await?
        > 0)
}

impl Store {
    pub(super) async fn update_health(
        &self,
        tx: &mut Tx,
        outcomes: &[&Outcome],
        policy: HealthPolicy,
        mut effects: Effects,
    ) -> Result<Effects> {
        let before = load_troubles(tx, outcomes).await?;
        let (mut troubles, mut alerts, mut disabled) = (before.clone(), Alerts::default(), BTreeSet::new());
        for outcome in outcomes.iter().filter(|outcome| !outcome.job.test) {
            let Outcome { job, attempt, verdict, .. } = outcome;
            let gave_up = matches!(verdict, Verdict::Failed | Verdict::Gone);
            if gave_up {
                let details = json!({
                    "deliveryId": job.id, "eventId": job.event_id, "eventType": job.event_type,
                    "attempts": attempt.number, "error": attempt.error,
                });
                alerts.raise("delivery.failed", outcome, details);
            }
            if !outcome.shows_health {
                continue;
            }
            let earlier = troubles.remove(&job.webhook_number);
            let was_failing = earlier.is_some_and(|trouble| trouble.failing);
            if *verdict == Verdict::Succeeded {
                if was_failing {
                    alerts.raise("webhook.recovered", outcome, Value::Null);
                }
                continue;
            }
            let trouble = policy.after_failure(earlier, attempt.attempted_at, gave_up);
            troubles.insert(job.webhook_number, trouble);
            if trouble.failing && !was_failing {
                alerts.raise(
                    "webhook.failing",
                    outcome,
                    json!({"since": trouble.first_failure_at, "error": attempt.error}),
                );
            }
            let reason = match verdict {
                Verdict::Gone => "The receiver answered 410 Gone.".to_owned(),
                _ if policy.disables(trouble, attempt.attempted_at) => {
                    format!("Every attempt since {} has failed.", trouble.first_failure_at)
                }
                _ => continue,
            };
            if disabled.insert(job.webhook_number) && disable(tx, outcome, &reason, &mut effects).await? {
                alerts.raise("webhook.disabled", outcome, json!({"reason": reason, "error": attempt.error}));
            }
        }
        save_troubles(tx, outcomes, &before, troubles).await?;
        if alerts.0.is_empty() {
            return Ok(effects);
        }
        let (plan, _) = Plan::extend(self, On::Tx(tx), &mut Directory::default(), &[&alerts.0], effects).await?;
        plan.insert(tx).await
    }
}
