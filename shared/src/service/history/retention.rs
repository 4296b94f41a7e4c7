//! Deleting what is older than the retention period.

use std::time::{Duration, Instant};

use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::service::context::Context;
use crate::service::operator::background::gently;
use crate::store::access::audit;
use crate::store::events::{self, references};
use crate::store::history::removal;
use crate::store::jobs;
use crate::store::publish::outbox;
use crate::store::sql::{Lock, Result};
use crate::store::webhooks::{leftovers, past_subscriptions};

/// Every pass looks again at the old events that must stay, so it rests this many times as long as they took.
const REST_AFTER_KEPT: u32 = 20;

struct Step {
    last: Uuid,
    removed: usize,
}

/// One pass over everything older than `retention`.
pub async fn prune(context: &Context, retention: Duration) -> Result<()> {
    let cutoff = context.clock.now() - retention;
    let (mut after, mut removed, mut spent_on_kept) = (Uuid::nil(), 0, Duration::ZERO);
    loop {
        let started = Instant::now();
        let Some(step) = gently(prune_events(context, after, cutoff)).await? else { break };
        spent_on_kept += if step.removed == 0 { started.elapsed() } else { Duration::ZERO };
        (after, removed) = (step.last, removed + step.removed);
    }
    while gently(outbox::prune_rejected(&context.db, cutoff)).await? {}
    while gently(audit::prune(&context.db, cutoff)).await? {}
    while gently(jobs::prune(&context.db, cutoff, true)).await? {}
    if removed > 0 {
        prune_indexes(context, cutoff).await?;
    }
    spent_on_kept += prune_webhooks(context, cutoff).await?;
    tracing::debug!(removed, "pruned old events");
    tokio::time::sleep(REST_AFTER_KEPT * spent_on_kept).await;
    Ok(())
}

async fn prune_indexes(context: &Context, cutoff: Time) -> Result<()> {
    let oldest = events::first(&context.db).await?.unwrap_or(Uuid::max()).min(id::first_at(cutoff));
    let mut tx = context.db.write().await?;
    references::prune(&mut tx, oldest).await?;
    past_subscriptions::prune(&mut tx, oldest).await?;
    tx.commit().await
}

/// Deletes the deleted webhooks whose log has gone. Gives how long looking at them took.
async fn prune_webhooks(context: &Context, cutoff: Time) -> Result<Duration> {
    let (started, mut after) = (Instant::now(), 0);
    loop {
        let deleted = gently(leftovers::next_deleted(&context.db, after, cutoff)).await?;
        let Some(&(last, _)) = deleted.last() else { return Ok(started.elapsed()) };
        let spent = Vec::from_iter(deleted.iter().filter(|(_, is_spent)| *is_spent).map(|(number, _)| *number));
        if !spent.is_empty() {
            let mut tx = context.db.write().await?;
            tx.lock(Lock::Lanes).await?;
            leftovers::delete(&mut tx, &spent).await?;
            tx.commit().await?;
        }
        after = last;
    }
}

/// `None` at the end, or when another process is at it.
async fn prune_events(context: &Context, after: Uuid, cutoff: Time) -> Result<Option<Step>> {
    let mut uids = removal::next_old_events(&context.db, after, cutoff).await?;
    let Some(&last) = uids.last() else { return Ok(None) };
    let mut tx = context.db.write().await?;
    if !tx.try_lock(Lock::Removal).await? {
        return Ok(None);
    }
    let mut links = removal::deliveries_of(&mut tx, &uids).await?;
    let needed = removal::still_needed(&mut tx, &links, cutoff).await?;
    uids.retain(|uid| !needed.contains(uid));
    links.retain(|link| !needed.contains(&link.event_uid));
    if uids.is_empty() || !removal::remove_events(&mut tx, &uids, &links).await? {
        return Ok(Some(Step { last, removed: 0 }));
    }
    tx.commit().await.map(|()| Some(Step { last, removed: uids.len() }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{DAY, Installation, advance, merchants_of_events, publish, register};

    #[tokio::test]
    async fn an_old_event_goes_unless_a_delivery_of_it_waits() -> Result<()> {
        let installation = Installation::new();
        let store = installation.node().await;
        register(&store, "waiting").await;
        publish(&store, "waiting").await;
        publish(&store, "done").await;
        for (days, kept) in [(29, &["done", "waiting"][..]), (2, &["waiting"])] {
            advance(&store, days * DAY);
            prune(&store, 30 * DAY).await?;
            assert_eq!(merchants_of_events(&store).await, kept);
        }
        Ok(())
    }
}
