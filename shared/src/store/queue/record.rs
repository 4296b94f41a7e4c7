//! Recording attempts in batches.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use uuid::Uuid;

use super::{ordering, rows, scripted};
use crate::domain::history::delivery::DeliveryStatus;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::{DueDelivery, Outcome, Verdict};
use crate::store::events;
use crate::store::history::attempts;
use crate::store::sql::{QUEUE, Result, Tx};

/// The rows that were still as the dispatcher had read them. Matching on the count of attempts makes it safe to
/// record a batch again after a commit whose answer was lost.
#[derive(Default)]
struct Matched {
    /// Each with whether it left the queue of an ordered webhook.
    ids: HashMap<Uuid, bool>,
    /// Of those that left the queue.
    keys: BTreeSet<ordering::Line>,
}

/// Deletes the rows that finish, and locks those that stay.
async fn match_rows(tx: &mut Tx, outcomes: &[Outcome]) -> Result<Matched> {
    let mut groups = BTreeMap::<(bool, u32), Vec<Uuid>>::new();
    for Outcome { job: delivery, verdict, .. } in outcomes {
        groups
            .entry((verdict.status().is_waiting() || !verdict.is_of_attempt(), delivery.attempts))
            .or_default()
            .push(delivery.id);
    }
    let mut matched = Matched::default();
    for ((stays, attempts), ids) in groups {
        let (start, end) = match stays {
            true => ("SELECT id", tx.dialect().lock_for_change(QUEUE)),
            false => ("DELETE", "RETURNING id, webhook_number, ordering_key, livemode".to_owned()),
        };
        let query =
            tx.query(start).push("FROM delivery_queue WHERE attempts = $1 AND").bind(attempts).one_of("id", ids);
        for row in query.push(&end).all(&mut *tx).await? {
            let key: Option<String> = if stays { None } else { row.get("ordering_key")? };
            matched.ids.insert(row.get("id")?, key.is_some());
            if let Some(key) = key {
                matched.keys.insert((row.get("webhook_number")?, key, row.get("livemode")?));
            }
        }
    }
    Ok(matched)
}

/// The delivery was cancelled with this request in flight. The attempt still happened, and may have succeeded.
async fn record_after_cancel(tx: &mut Tx, outcome: &Outcome, effects: &mut Effects) -> Result<bool> {
    let (delivery, succeeded) = (&outcome.job, outcome.verdict == Verdict::Succeeded);
    let found = tx.query(
        "UPDATE webhook_deliveries SET attempts = attempts + 1 WHERE id = $1 AND attempts = $2 RETURNING status",
    );
    let Some(found) = found.bind(delivery.id).bind(delivery.attempts).optional(&mut *tx).await? else {
        return Ok(false);
    };
    if succeeded && found.name::<DeliveryStatus>("status")? == DeliveryStatus::Cancelled {
        let key = delivery.key(false);
        let query =
            tx.query("UPDATE webhook_deliveries SET status = 'succeeded', ordering_key = $1, place = $2 WHERE id = $3");
        query.bind(key).bind(key.map(|_| delivery.place())).bind(delivery.id).execute(tx).await?;
        let counts = &mut effects.tally(delivery.webhook_number, delivery.livemode).counts;
        counts.count_finished(DeliveryStatus::Cancelled, -1);
        counts.count_finished(DeliveryStatus::Succeeded, 1);
    }
    Ok(true)
}

pub struct Recorded<'a> {
    /// The outcomes whose delivery was still waiting for them, but for refusals of what had arrived before.
    pub applied: Vec<&'a Outcome>,
    /// The numbers of the webhooks where a parked delivery may now go.
    pub unblocked: Vec<i64>,
}

pub async fn record<'a>(tx: &mut Tx, outcomes: &'a [Outcome], effects: &mut Effects) -> Result<Recorded<'a>> {
    let matched = match_rows(tx, outcomes).await?;
    let refused_again =
        outcomes.iter().filter(|outcome| outcome.verdict != Verdict::Succeeded && outcome.job.attempts > 0);
    let arrived = attempts::arrived(tx.into(), refused_again.map(|outcome| outcome.job.id).collect()).await?;
    let reschedule = "(id) DO UPDATE SET attempts = excluded.attempts, step = excluded.step, status = excluded.status,
            next_attempt_at = excluded.next_attempt_at, due_at = excluded.due_at, resumes_at = NULL,
            held_by = NULL, script_error = NULL";
    let (mut logged, mut finished, mut waiting) =
        (attempts::rows(), rows::finished_rows(), rows::waiting_rows().on_conflict(reschedule));
    let (mut applied, mut erased) = (Vec::with_capacity(outcomes.len()), Vec::new());
    let sealer = tx.cipher.sealer();
    let (attempted, mut unsent): (Vec<_>, Vec<_>) = outcomes.iter().partition(|it| it.verdict.is_of_attempt());
    for outcome in attempted {
        let DueDelivery { webhook_number: number, livemode, step, resumes_at, .. } = outcome.job;
        let mut in_delivery = None;
        if let Some(&ordered) = matched.ids.get(&outcome.job.id) {
            // An attempt that was brought forward is one beside the schedule.
            let step = step + u32::from(resumes_at.is_none());
            let delivery = DueDelivery { attempts: outcome.attempt.number, step, ..outcome.job.clone() };
            let has_arrived = arrived.contains(&delivery.id);
            if let Verdict::RetryAt(time) = outcome.verdict {
                waiting.push(rows::waiting_row(&delivery, time, false));
            } else {
                let status = if has_arrived { DeliveryStatus::Succeeded } else { outcome.verdict.status() };
                in_delivery = Some(&outcome.attempt).filter(|attempt| attempts::fits_in_delivery(attempt));
                finished.push(rows::finished_row(
                    &delivery,
                    status,
                    ordered,
                    effects.now,
                    in_delivery,
                    sealer.as_ref(),
                ));
                let tally = effects.tally(number, livemode);
                tally.waiting -= 1;
                tally.counts.count_finished(status, 1);
            }
            applied.extend((!has_arrived).then_some(outcome));
        } else if !record_after_cancel(tx, outcome, effects).await? {
            continue;
        } else if events::is_erased(tx, outcome.job.event_uid).await? {
            erased.push(&outcome.job);
        }
        if in_delivery.is_none() {
            logged.push(attempts::row(&outcome.job, &outcome.attempt, sealer.as_ref()));
        }
        effects.tally(number, livemode).counts.count_attempt(&outcome.attempt);
    }
    let mut unblocked = ordering::unpark_next(tx, &matched.keys, effects).await?;
    unsent.retain(|outcome| matched.ids.contains_key(&outcome.job.id));
    scripted::record(tx, &unsent, effects).await?;
    unblocked
        .extend(unsent.iter().map(|it| it.job.webhook_number).filter(|number| effects.wakeups.contains_key(number)));
    for rows in [logged, finished, waiting] {
        rows.insert(tx).await?;
    }
    for delivery in erased {
        attempts::erase_exchanges(tx, vec![delivery.id], delivery.callback_url.as_deref()).await?;
    }
    Ok(Recorded { applied, unblocked })
}
