//! Deleting old events with their deliveries and attempts, a few at a time.

use std::collections::HashSet;
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::Store;
use super::deliveries::{self, Link};
use super::housekeeping::gently;
use super::sql::{Lock, On, Result, Tx};
use crate::id;
use crate::time::Time;

pub(super) const EVENTS_A_STEP: usize = 200;

/// Every pass looks again at the old events that must stay, so it rests this many times as long as they took.
const REST_AFTER_KEPT: u32 = 20;

pub(super) async fn deliveries_of(tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Link>> {
    let mut links = deliveries::of_events(On::Tx(tx), uids).await?;
    links.retain(|link| uids.contains(&link.event_uid));
    Ok(links)
}

/// Deletes events and their finished deliveries. If it gives false, a retry or replay got in first, and the
/// transaction must be rolled back.
pub(super) async fn remove_events(tx: &mut Tx, uids: &[Uuid], links: &[Link]) -> Result<bool> {
    let ids = || links.iter().map(|link| link.id);
    // A replay locks the event and a retry the delivery, so these wait for either, and the last query sees its work.
    tx.query("DELETE FROM events WHERE").one_of("uid", uids.iter().copied()).execute(tx).await?;
    tx.query("DELETE FROM webhook_deliveries WHERE").one_of("id", ids()).execute(tx).await?;
    tx.query("DELETE FROM delivery_attempts WHERE").one_of("delivery_id", ids()).execute(tx).await?;
    Ok(deliveries_of(tx, uids).await?.is_empty())
}

/// Those of the events that have a delivery waiting, or an attempt since `cutoff`.
async fn still_needed(tx: &mut Tx, links: &[Link], cutoff: Time) -> Result<HashSet<Uuid>> {
    let recent = tx.query("SELECT delivery_id FROM delivery_attempts WHERE attempted_at >= $1 AND").bind(cutoff);
    let recent = recent.one_of("delivery_id", links.iter().map(|link| link.id));
    let recent: HashSet<Uuid> = recent.map(tx, |row| row.get("delivery_id")).await?.into_iter().collect();
    Ok(links.iter().filter(|link| link.in_queue || recent.contains(&link.id)).map(|link| link.event_uid).collect())
}

struct Step {
    last: Uuid,
    removed: usize,
}

impl Store {
    /// One pass over everything older than `retention`.
    pub(super) async fn prune(&self, retention: Duration) -> Result<()> {
        let cutoff = self.clock.now() - retention;
        let (mut after, mut removed, mut spent_on_kept) = (Uuid::nil(), 0, Duration::ZERO);
        loop {
            let started = Instant::now();
            let Some(step) = gently(self.prune_events(after, cutoff)).await? else { break };
            spent_on_kept += if step.removed == 0 { started.elapsed() } else { Duration::ZERO };
            (after, removed) = (step.last, removed + step.removed);
        }
        while gently(self.prune_rejected_rows(cutoff)).await? {}
        tracing::debug!(removed, "pruned old events");
        tokio::time::sleep(REST_AFTER_KEPT * spent_on_kept).await;
        Ok(())
    }

    /// `None` at the end, or when another process is at it.
    async fn prune_events(&self, after: Uuid, cutoff: Time) -> Result<Option<Step>> {
        let sql = format!("SELECT uid FROM events WHERE uid > $1 AND uid < $2 ORDER BY uid LIMIT {EVENTS_A_STEP}");
        let query = self.db.query(sql).bind(after).bind(id::first_at(cutoff));
        let mut uids: Vec<Uuid> = query.map(&self.db, |row| row.get("uid")).await?;
        let Some(&last) = uids.last() else { return Ok(None) };
        let mut tx = self.db.write().await?;
        if !tx.try_lock(Lock::Removal).await? {
            return Ok(None);
        }
        let mut links = deliveries_of(&mut tx, &uids).await?;
        let needed = still_needed(&mut tx, &links, cutoff).await?;
        uids.retain(|uid| !needed.contains(uid));
        links.retain(|link| !needed.contains(&link.event_uid));
        if uids.is_empty() || !remove_events(&mut tx, &uids, &links).await? {
            return Ok(Some(Step { last, removed: 0 }));
        }
        tx.commit().await.map(|()| Some(Step { last, removed: uids.len() }))
    }

    /// True if there may be more.
    async fn prune_rejected_rows(&self, cutoff: Time) -> Result<bool> {
        let sql = format!("SELECT uid FROM payhook_outbox_rejected WHERE uid < $1 ORDER BY uid LIMIT {EVENTS_A_STEP}");
        let uids: Vec<Uuid> = self.db.query(sql).bind(id::first_at(cutoff)).map(&self.db, |row| row.get("uid")).await?;
        if uids.is_empty() {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        tx.query("DELETE FROM payhook_outbox_rejected WHERE").one_of("uid", uids).execute(&mut tx).await?;
        tx.commit().await.map(|()| true)
    }
}
