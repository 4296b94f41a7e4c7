//! The one task of a process that stores published events, a group at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tracing::Instrument;

use super::error::PublishError;
use super::gathering::{gather, take_twins};
use super::plan::{Plan, Stored};
use super::submission::{Answer, LONGEST_WAIT, Submission};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::service::context::Context;
use crate::service::queue::wake::local::Offer;
use crate::store::publish::premises::Broken;
use crate::store::queue::ordering;
use crate::store::sql::{Result, StoreError, traced};

/// After a group of this size on PostgreSQL, the next waits so long at most for those publishers to come back. That
/// halves the commits, and leaves dispatchers on the same cores the time to keep up.
const BUSY_GROUP: usize = 12;
const LONGEST_GATHER: Duration = Duration::from_millis(3);

pub async fn run(context: Arc<Context>, mut submissions: mpsc::UnboundedReceiver<Submission>) {
    let (mut waiting, mut oldest_first) = (Vec::<Submission>::new(), false);
    while !waiting.is_empty() || submissions.recv_many(&mut waiting, 1).await > 0 {
        waiting.extend(std::iter::from_fn(|| submissions.try_recv().ok()));
        let late = waiting.partition_point(|submission| submission.arrived.elapsed() > LONGEST_WAIT);
        waiting.drain(..late).for_each(|submission| submission.answer(Err(PublishError::Overloaded)));
        oldest_first = !oldest_first;
        let mut group = gather(&mut waiting, oldest_first);
        let size = group.len();
        let (twins, mut groups) = (take_twins(&mut group), vec![group]);
        let result = write(&context, &mut groups).instrument(traced("publish")).await;
        context.note_write(&result);
        twins.into_iter().for_each(|twin| twin.answer(Ok(None)));
        if let Err(error) = result {
            tracing::warn!(%error, "could not store events");
            let error = PublishError::Unavailable(error.into());
            // Those that came meanwhile would only wait as long again for the same answer.
            waiting.extend(groups.into_iter().flatten().chain(std::iter::from_fn(|| submissions.try_recv().ok())));
            waiting.drain(..).for_each(|submission| submission.answer(Err(error.clone())));
        }
        if !context.db.commits_elsewhere() {
            // Nothing above has had to wait, and the other tasks that write share this thread.
            tokio::task::yield_now().await;
        } else if size >= BUSY_GROUP && waiting.is_empty() {
            let wanted = (size + submissions.len()) * 7 / 8;
            let fill =
                async { while waiting.len() < wanted && submissions.recv_many(&mut waiting, wanted).await > 0 {} };
            let _ = tokio::time::timeout(LONGEST_GATHER, fill).await;
        }
    }
}

/// Answers the groups, the last first. After an error those that are left have no answer.
async fn write(context: &Context, groups: &mut Vec<Vec<Submission>>) -> Result<()> {
    let mut checks_order = true;
    while let Some(group) = groups.last_mut() {
        if group.is_empty() {
            groups.pop();
            continue;
        }
        match commit(context, group, checks_order).await {
            Ok(Ok(stored)) => group.drain(..).zip(stored).for_each(|(submission, it)| submission.answer(Ok(Some(it)))),
            Ok(Err(Broken { holders, order })) => {
                holders.into_iter().rev().for_each(|holder| group.remove(holder).answer(Ok(None)));
                if order {
                    // This sees all that was answered before any of these came.
                    context.sequence.catch_up((&context.db).into(), context.clock.now()).await?;
                    checks_order = false;
                }
            }
            Err(error) if !error.is_about_data() && !error.is_race() => return Err(error),
            Err(error) if group.len() == 1 => {
                let answer = blame(context, error).await;
                group.remove(0).answer(answer);
            }
            // One bad event must not fail its neighbours.
            Err(_) => {
                let first_half = group.drain(..group.len() / 2).collect();
                groups.push(first_half);
            }
        }
    }
    Ok(())
}

async fn blame(context: &Context, error: StoreError) -> Answer {
    if error.is_race() {
        Ok(None)
    } else if context.is_contents_fault(&error).await {
        Err(PublishError::Refused(error.into()))
    } else {
        tracing::warn!(%error, "could not store an event");
        Err(PublishError::Unavailable(error.into()))
    }
}

async fn commit(context: &Context, group: &[Submission], checks_order: bool) -> Result<Result<Vec<Stored>, Broken>> {
    let (began, now) = (Instant::now(), context.clock.now());
    let (mut plan, mut stored) = (Plan::new(context, Effects::at(now)), Vec::with_capacity(group.len()));
    for (holder, Submission { draft, key_id, .. }) in group.iter().enumerate() {
        stored.push(plan.add(holder, draft));
        key_id.iter().for_each(|key_id| plan.premises.has_key(holder, *key_id));
    }
    if let Some(first) = plan.first_uid.filter(|_| checks_order && group.iter().any(|it| it.draft.has_order())) {
        plan.premises.are_unused(context.sequence.ranges_past(first, now));
    }
    let (ordered, woken) = (std::mem::take(&mut plan.ordered), plan.effects.woken());
    let mut offer =
        Offer { began, jobs: std::mem::take(&mut plan.sendable), unoffered: std::mem::take(&mut plan.unoffered) };
    let may_offer = plan.is_only_rows() && context.signals.has_dispatcher();
    let ((), committed) = tokio::join!(biased; offer_firsts(context, ordered, may_offer, &mut offer), plan.commit());
    match committed {
        Ok(Ok(())) => context.signals.offer(offer, woken),
        Ok(Err(_)) => {}
        // The commit may have gone through with its answer lost.
        Err(_) => context.signals.announce(woken, false),
    }
    Ok(committed?.map(|()| stored))
}

/// Adds ordered deliveries to the offer. Those that may stand behind another are left for the dispatcher to read.
async fn offer_firsts(context: &Context, ordered: Vec<(DueDelivery, i64)>, may_offer: bool, offer: &mut Offer) {
    let deliveries = ordered.iter().map(|(delivery, _)| delivery).filter(|_| may_offer);
    let firsts = ordering::first_of_their_keys(&context.db, deliveries, context.clock.now()).await.unwrap_or_default();
    for (delivery, version) in ordered {
        match firsts.contains(&delivery.id) {
            true => offer.jobs.push((delivery, version)),
            false => offer.unoffered.push(delivery.webhook_number),
        }
    }
}
