//! Recording attempts in batches.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use uuid::Uuid;

use super::{ordering, rows};
use crate::domain::delivery::DeliveryStatus;
use crate::domain::effects::Effects;
use crate::domain::sending::{Job, Outcome, Verdict};
use crate::store::log::{attempts, events};
use crate::store::sql::{QUEUE, Result, Tx, unindexed_text};

/// The rows that were still as the dispatcher had read them. Matching on the count of attempts makes it safe to
/// record a batch again after a commit whose answer was lost.
#[derive(Default)]
struct Matched {
    /// Each with whether it left the queue of an ordered webhook.
    ids: HashMap<Uuid, bool>,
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
            true => ("SELECT id", tx.dialect().lock_for_change(QUEUE)),
            false => ("DELETE", "RETURNING id, webhook_number, ordering_key".to_owned()),
        };
        let query =
            tx.query(start).push("FROM delivery_queue WHERE attempts = $1 AND").bind(attempts).one_of("id", ids);
        for row in query.push(&end).all(&mut *tx).await? {
            let key: Option<String> = if stays { None } else { row.get("ordering_key")? };
            matched.ids.insert(row.get("id")?, key.is_some());
            if let Some(key) = key {
                matched.keys.insert((row.get("webhook_number")?, key));
            }
        }
    }
    Ok(matched)
}

/// The delivery was cancelled with this request in flight. The attempt still happened, and may have succeeded.
async fn record_after_cancel(tx: &mut Tx, outcome: &Outcome, effects: &mut Effects) -> Result<bool> {
    let (job, succeeded) = (&outcome.job, outcome.verdict == Verdict::Succeeded);
    let sql = format!(
        "UPDATE webhook_deliveries SET attempts = attempts + 1, status = $1, ordering_key = $4, place = $5
         WHERE id = $2 AND attempts = $3 AND {} = 'cancelled'",
        unindexed_text("status")
    );
    let status = if succeeded { DeliveryStatus::Succeeded } else { DeliveryStatus::Cancelled };
    let key = job.key(false).filter(|_| succeeded);
    let query = tx.query(sql).bind(status.as_str()).bind(job.id).bind(job.attempts);
    let found = query.bind(key).bind(key.map(|_| job.place())).execute(tx).await? > 0;
    if found && succeeded {
        let counts = &mut effects.tally(job.webhook_number, job.livemode).counts;
        counts.count_finished(DeliveryStatus::Cancelled, -1);
        counts.count_finished(DeliveryStatus::Succeeded, 1);
    }
    Ok(found)
}

pub struct Recorded<'a> {
    /// The outcomes whose delivery was still waiting for them.
    pub applied: Vec<&'a Outcome>,
    /// The numbers of the webhooks where a parked delivery may now go.
    pub unblocked: Vec<i64>,
}

pub async fn record<'a>(tx: &mut Tx, outcomes: &'a [Outcome], effects: &mut Effects) -> Result<Recorded<'a>> {
    let matched = match_rows(tx, outcomes).await?;
    let reschedule = "(id) DO UPDATE SET attempts = excluded.attempts, step = excluded.step, status = excluded.status,
            next_attempt_at = excluded.next_attempt_at, due_at = excluded.due_at, resumes_at = NULL";
    let (mut logged, mut finished, mut waiting) =
        (attempts::rows(), rows::finished_rows(), rows::waiting_rows().on_conflict(reschedule));
    let (mut applied, mut erased) = (Vec::with_capacity(outcomes.len()), Vec::new());
    for outcome in outcomes {
        let Job { webhook_number: number, livemode, step, resumes_at, .. } = outcome.job;
        if let Some(&ordered) = matched.ids.get(&outcome.job.id) {
            // An attempt that was brought forward is one beside the schedule.
            let step = step + u32::from(resumes_at.is_none());
            let job = Job { attempts: outcome.attempt.number, step, ..outcome.job.clone() };
            if let Verdict::RetryAt(time) = outcome.verdict {
                waiting.push(rows::waiting_row(&job, time, false));
            } else {
                finished.push(rows::finished_row(&job, outcome.verdict.status(), ordered, effects.now));
                let tally = effects.tally(number, livemode);
                tally.waiting -= 1;
                tally.counts.count_finished(outcome.verdict.status(), 1);
            }
            applied.push(outcome);
        } else if !record_after_cancel(tx, outcome, effects).await? {
            continue;
        } else if events::is_erased(tx, outcome.job.event_uid).await? {
            erased.push(outcome.job.id);
        }
        logged.push(attempts::row(outcome));
        effects.tally(number, livemode).counts.count_attempt(&outcome.attempt);
    }
    let unblocked = ordering::unpark_next(tx, &matched.keys, effects).await?;
    for rows in [logged, finished, waiting] {
        rows.insert(tx).await?;
    }
    attempts::erase_answers(tx, erased).await?;
    Ok(Recorded { applied, unblocked })
}
