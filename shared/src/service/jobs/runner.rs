//! Taking the steps of jobs: one job at a time for each owner, and the owners in turn.

use std::time::{Duration, Instant};

use uuid::Uuid;

use super::backfill::Backfill;
use super::bulk::Bulk;
use super::erase_reference::EraseReference;
use super::reorder::Reorder;
use super::reseal::Reseal;
use super::spread::Spread;
use super::task::{self, Task};
use crate::service::context::Context;
use crate::service::merchants::erasure_job::Erase;
use crate::store::jobs::{self, StoredJob};
use crate::store::sql::{Result, StoreError, despite_races};

const INTERVAL: Duration = Duration::from_secs(1);

/// How long a request waits for another node to run a job that this one does not know.
const NEWER_NODES_TIME: Duration = Duration::from_secs(5);

/// Takes the owner's steps until the job with this id has ended, and gives it as it ended.
pub async fn see_through(context: &Context, owner: &str, id: Uuid) -> Result<Option<StoredJob>> {
    let (_turn, started) = (context.job_owners.take(owner).await, Instant::now());
    loop {
        match jobs::find(&context.db, id).await? {
            Some(job) if job.owner.is_some() => {
                match Box::pin(step(context, owner)).await {
                    Ok(true) => continue,
                    Ok(false) => {}
                    Err(StoreError::NeedsNewerRelease(_)) if started.elapsed() < NEWER_NODES_TIME => {}
                    Err(error) => return Err(error),
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            ended => return Ok(ended),
        }
    }
}

/// Takes the steps that are left over. Never returns.
pub async fn keep_running(context: &Context) {
    loop {
        let _ = tokio::time::timeout(INTERVAL, context.new_job.notified()).await;
        // Each step rests, so this holds up nothing on its thread.
        while step_each(context)
            .await
            .inspect_err(|error| tracing::warn!(%error, "could not run jobs"))
            .unwrap_or(false)
        {}
    }
}

/// One step for each owner whose jobs no request to this process is seeing through. True if any was taken.
async fn step_each(context: &Context) -> Result<bool> {
    let (mut after, mut stepped) = (String::new(), false);
    while let Some(owner) = jobs::next_owner(&context.db, &after).await? {
        if let Some(_turn) = context.job_owners.try_take(&owner) {
            match Box::pin(step(context, &owner)).await {
                Ok(was_taken) => stepped |= was_taken,
                // These hold up no other owner.
                Err(StoreError::NeedsNewerRelease(_)) => {}
                Err(error) if error.is_about_data() => tracing::error!(%error, "a job cannot take its next step"),
                Err(error) => return Err(error),
            }
        }
        after = owner;
    }
    Ok(stepped)
}

/// False if there is none to take now.
async fn step(context: &Context, owner: &str) -> Result<bool> {
    let Some(job) = jobs::first_of(&context.db, owner).await? else { return Ok(false) };
    despite_races(|| async {
        match job.kind.as_str() {
            Backfill::KIND => task::step::<Backfill>(context, &job).await,
            Bulk::KIND => task::step::<Bulk>(context, &job).await,
            Erase::KIND => task::step::<Erase>(context, &job).await,
            Reorder::KIND => task::step::<Reorder>(context, &job).await,
            EraseReference::KIND => task::step::<EraseReference>(context, &job).await,
            Reseal::KIND => task::step::<Reseal>(context, &job).await,
            Spread::KIND => task::step::<Spread>(context, &job).await,
            _ => Err(StoreError::NeedsNewerRelease("job")),
        }
    })
    .await
}

/// How many owners' jobs wait behind one that this release does not know.
pub async fn count_unknown(context: &Context) -> Result<usize> {
    let (mut after, mut count) = (String::new(), 0);
    while let Some(owner) = jobs::next_owner(&context.db, &after).await? {
        count += usize::from(jobs::first_of(&context.db, &owner).await?.is_some_and(|job| {
            match job.kind.as_str() {
                Bulk::KIND => task::state_of::<Bulk>(&job).is_err(),
                kind => ![Backfill::KIND, Erase::KIND, EraseReference::KIND, Reorder::KIND, Reseal::KIND, Spread::KIND]
                    .contains(&kind),
            }
        }));
        after = owner;
    }
    Ok(count)
}
