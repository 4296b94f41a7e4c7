//! What a kind of job has to say, and how one step of it is taken.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::service::operator::background::gently;
use crate::store::jobs::{self, StoredJob};
use crate::store::sql::{Result, StoreError, Tx};

pub enum Flow {
    More,
    Finished,
    /// Something else is in the way. The step is rolled back, to be taken again.
    GiveWay,
}

/// A job's state, which is stored between its steps.
pub trait Task: Serialize + DeserializeOwned {
    const KIND: &str;
    type Prepared;

    /// No step is taken before this.
    fn starts_at(&self) -> Option<Time> {
        None
    }

    /// No step is taken while this is false.
    async fn is_ready(&self, _: &Context) -> Result<bool> {
        Ok(true)
    }

    /// Reads and works out what the step needs, outside any transaction.
    async fn prepare(&mut self, context: &Context, id: Uuid) -> Result<Self::Prepared>;

    /// Does a bounded part of the work.
    async fn apply(&mut self, prepared: Self::Prepared, tx: &mut Tx, effects: &mut Effects) -> Result<Flow>;
}

/// Does nothing if a job has this id.
pub async fn start<T: Task>(tx: &mut Tx, id: Uuid, owner: &str, task: &T) -> Result<()> {
    jobs::insert(tx, id, owner, T::KIND, json!(task).to_string()).await
}

/// Only payhook writes a state, so one that cannot be read is a newer release's.
pub fn state_of<T: Task>(job: &StoredJob) -> Result<T> {
    serde_json::from_str(&job.state).map_err(|_| StoreError::NeedsNewerRelease("job"))
}

/// False if its time has not come.
pub async fn step<T: Task>(context: &Context, job: &StoredJob) -> Result<bool> {
    let mut task: T = state_of(job)?;
    if task.starts_at().is_some_and(|start| start > context.clock.now()) || !task.is_ready(context).await? {
        return Ok(false);
    }
    let prepare = async {
        let _turn = context.budgets.read(job.owner.as_deref().unwrap_or_default().trim_start()).await?;
        task.prepare(context, job.id).await
    };
    let prepared = gently(prepare).await?;
    let _turn = context.job_step.lock().await;
    gently(commit(context, job, task, prepared)).await.map(|()| true)
}

async fn commit<T: Task>(context: &Context, job: &StoredJob, mut task: T, prepared: T::Prepared) -> Result<()> {
    let (mut tx, mut effects) = context.begin().await?;
    if !jobs::claim_step(&mut tx, job).await? {
        return Ok(());
    }
    let owner = match task.apply(prepared, &mut tx, &mut effects).await? {
        Flow::More => job.owner.as_deref(),
        Flow::Finished => None,
        Flow::GiveWay => return Ok(()),
    };
    jobs::save(&mut tx, job.id, owner, json!(task).to_string()).await?;
    context.commit(tx, effects).await
}
