//! Recording attempts in batches, fenced by the lease.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use uuid::Uuid;

use super::session::{LeaseLost, Session};
use crate::delivery::{Attempt, DeliveryStatus};
use crate::health::HealthPolicy;
use crate::store::effects::Effects;
use crate::store::queue::{self, Job};
use crate::store::sql::{Result, Rows, Tx, Value};
use crate::store::{Store, ordering};
use crate::time::Time;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Succeeded,
    RetryAt(Time),
    Failed,
    /// Failed, and the receiver asks for nothing more to be sent.
    Gone,
}

impl Verdict {
    fn status(self) -> DeliveryStatus {
        match self {
            Verdict::Succeeded => DeliveryStatus::Succeeded,
            Verdict::RetryAt(_) => DeliveryStatus::Retrying,
            Verdict::Failed | Verdict::Gone => DeliveryStatus::Failed,
        }
    }
}

#[derive(Debug, Clone)]
pub struct Outcome {
    /// As it was before the attempt.
    pub job: Job,
    pub webhook_id: Uuid,
    pub attempt: Attempt,
    pub verdict: Verdict,
    /// A live event went to the webhook's own URL, so the result says something about the webhook.
    pub shows_health: bool,
}

fn attempt_rows() -> Rows {
    let columns = "delivery_id, number, attempted_at, duration_ms, response_status, fingerprint, merchant_id, url, \
        provider, signature, request_headers, error_kind, error, response_body";
    Rows::new("delivery_attempts", columns)
}

fn attempt_row(Outcome { job, attempt, .. }: &Outcome) -> [Value; 14] {
    let request = attempt.request.as_ref();
    [
        job.id.into(),
        attempt.number.into(),
        attempt.attempted_at.into(),
        attempt.duration_ms.into(),
        attempt.response_status.into(),
        request.map(|request| request.fingerprint).into(),
        (&job.merchant_id).into(),
        attempt.url.as_str().into(),
        attempt.provider.as_str().into(),
        request.map(|request| request.signature.as_str()).into(),
        request.map(|request| request.headers.as_str()).into(),
        attempt.error_kind.map(|kind| kind.as_str()).into(),
        attempt.error.as_deref().into(),
        attempt.response_body.as_deref().into(),
    ]
}

/// The rows that were still as the dispatcher had read them. Matching on the count of attempts makes it safe to
/// record a batch again after a commit whose answer was lost.
#[derive(Default)]
struct Matched {
    ids: HashSet<Uuid>,
    /// The webhook and ordering key of each that left the queue.
    keys: BTreeSet<(i64, String)>,
}

/// Deletes the rows that finish, and locks those that stay.
async fn match_rows(tx: &mut Tx, outcomes: &[Outcome]) -> Result<Matched> {
    let mut groups = BTreeMap::<(bool, u32), Vec<Uuid>>::new();
    for Outcome { job, verdict, .. } in outcomes {
        groups.entry((verdict.status().is_waiting(), job.attempts)).or_default().push(job.id);
    }
    let mut matched = Matched::default();
    for ((stays, attempts), ids) in groups {
        let (start, end) = match stays {
            true => ("SELECT id", tx.engine().pick("", "FOR UPDATE")),
            false => ("DELETE", "RETURNING id, webhook_number, ordering_key"),
        };
        let query =
            tx.query(start).push("FROM delivery_queue WHERE attempts = $1 AND").bind(attempts).one_of("id", ids);
        for row in query.push(end).all(&mut *tx).await? {
            matched.ids.insert(row.get("id")?);
            if !stays && let Some(key) = row.get("ordering_key")? {
                matched.keys.insert((row.get("webhook_number")?, key));
            }
        }
    }
    Ok(matched)
}

/// The delivery was cancelled with this request in flight. The attempt still happened, and may have succeeded.
async fn record_after_cancel(tx: &mut Tx, outcome: &Outcome, effects: &mut Effects) -> Result<bool> {
    let (job, succeeded) = (&outcome.job, outcome.verdict == Verdict::Succeeded);
    let sql = "UPDATE webhook_deliveries SET attempts = attempts + 1, status = $1 WHERE id = $2 AND attempts = $3 AND status || '' = 'cancelled'";
    let status = if succeeded { DeliveryStatus::Succeeded } else { DeliveryStatus::Cancelled };
    let found = tx.query(sql).bind(status.as_str()).bind(job.id).bind(job.attempts).execute(tx).await? > 0;
    if found && succeeded {
        let counts = &mut effects.tally(job.webhook_number).counts;
        counts.count_finished(DeliveryStatus::Cancelled, -1);
        counts.count_finished(DeliveryStatus::Succeeded, 1);
    }
    Ok(found)
}

impl Store {
    /// Gives the numbers of the webhooks where this let the next delivery of an ordering key go.
    pub async fn record(
        &self,
        session: Session,
        outcomes: &[Outcome],
        policy: HealthPolicy,
    ) -> Result<Result<Vec<i64>, LeaseLost>> {
        let mut tx = self.db.write().await?;
        if !session.holds(&mut tx).await? {
            return Ok(Err(LeaseLost));
        }
        let (matched, mut effects) = (match_rows(&mut tx, outcomes).await?, Effects::at(self.clock.now()));
        let reschedule =
            "(id) DO UPDATE SET attempts = excluded.attempts, step = excluded.step, status = excluded.status,
            next_attempt_at = excluded.next_attempt_at, due_at = excluded.due_at";
        let (mut attempts, mut finished, mut waiting) =
            (attempt_rows(), queue::finished_rows(), queue::waiting_rows().on_conflict(reschedule));
        let mut applied = Vec::with_capacity(outcomes.len());
        for outcome in outcomes {
            let number = outcome.job.webhook_number;
            if matched.ids.contains(&outcome.job.id) {
                let job = Job { attempts: outcome.attempt.number, step: outcome.job.step + 1, ..outcome.job.clone() };
                if let Verdict::RetryAt(time) = outcome.verdict {
                    waiting.push(job.waiting_row(time, None));
                } else {
                    finished.push(job.finished_row(outcome.verdict.status()));
                    let tally = effects.tally(number);
                    tally.waiting -= 1;
                    tally.counts.count_finished(outcome.verdict.status(), 1);
                }
                applied.push(outcome);
            } else if !record_after_cancel(&mut tx, outcome, &mut effects).await? {
                continue;
            }
            attempts.push(attempt_row(outcome));
            effects.tally(number).counts.count_attempt(&outcome.attempt);
        }
        ordering::unpark_next(&mut tx, &matched.keys).await?;
        let effects = self.update_health(&mut tx, &applied, policy, effects).await?;
        for rows in [attempts, finished, waiting] {
            rows.insert(&mut tx).await?;
        }
        self.commit(tx, effects).await?;
        Ok(Ok(matched.keys.into_iter().map(|(number, _)| number).collect()))
    }
}
