//! Getting a batch of outcomes into the database, whatever is wrong with the database or with one of them.

use std::time::Duration;

use payhook_shared::health::HealthPolicy;
use payhook_shared::store::{LeaseLost, Outcome, Session, Store, StoreError};

const AFTER_ERROR: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct Recorded {
    pub stored: Vec<Outcome>,
    /// The database refuses these; their deliveries still wait as they did before.
    pub refused: Vec<Outcome>,
    /// Lanes where an ordering key can move on.
    pub unblocked: Vec<i64>,
}

#[derive(Clone)]
pub struct Recorder {
    pub store: Store,
    pub session: Session,
    pub health: HealthPolicy,
}

impl Recorder {
    pub async fn record(self, outcomes: Vec<Outcome>) -> Result<Recorded, LeaseLost> {
        let (mut recorded, mut batches) = (Recorded::default(), vec![outcomes]);
        while let Some(mut batch) = batches.pop() {
            match self.persist(&batch).await? {
                Ok(unblocked) => {
                    self.store.metrics().count_attempts(&batch);
                    recorded.unblocked.extend(unblocked);
                    recorded.stored.append(&mut batch);
                }
                Err(_) if batch.len() > 1 => batches.extend([batch.split_off(batch.len() / 2), batch]),
                // The receiver's words are the likeliest cause, and matter less than the result.
                Err(_) if batch.iter_mut().any(|outcome| outcome.attempt.response_body.take().is_some()) => {
                    batches.push(batch)
                }
                Err(error) => {
                    batch.iter().for_each(
                        |outcome| tracing::error!(delivery_id = %outcome.job.id, %error, "cannot record an attempt"),
                    );
                    recorded.refused.append(&mut batch);
                }
            }
        }
        Ok(recorded)
    }

    /// Outlasts an outage. The inner error is one about the outcomes themselves.
    async fn persist(&self, outcomes: &[Outcome]) -> Result<Result<Vec<i64>, StoreError>, LeaseLost> {
        let mut unsure = false;
        loop {
            match self.store.record(self.session, outcomes, self.health).await {
                // An earlier try may have committed, and taken with it the word of what it unblocked.
                Ok(fenced) if unsure => {
                    return fenced.map(|_| Ok(outcomes.iter().map(|outcome| outcome.job.webhook_number).collect()));
                }
                Ok(fenced) => return fenced.map(Ok),
                Err(error) if error.is_about_data() => return Ok(Err(error)),
                Err(error) => tracing::warn!(%error, "could not record attempts; trying again"),
            }
            unsure = true;
            tokio::time::sleep(AFTER_ERROR).await;
        }
    }
}
