//! The way in to the writer, and the part of a publish that its own request does.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use uuid::Uuid;

use super::costly_work::CostlyWork;
use super::error::PublishError;
use super::plan::{Answer, Reply};
use super::routing_cache::PublishingKeys;
use super::submission::{Credential, LONGEST_WAIT, Submission};
use super::writer::Writer;
use crate::domain::events::event::NewEvent;
use crate::domain::fairness::fair_share::Ledger;
use crate::domain::publish::accepted::{Accepted, DeliveryRef};
use crate::service::context::Context;
use crate::service::fairness::fair_semaphore::Shares;
use crate::service::jobs::{self, Spread};
use crate::store::history::links;
use crate::store::sql::{Result, StoreError};

const WAITING_SUBMISSIONS: usize = 8192;
const LONGEST_WRITE: Duration = Duration::from_secs(15);

/// A merchant that keeps changing its filters gets its batch handed back this often, and then as often again for
/// what only the request can answer.
const ROUNDS: usize = 3;

/// The repeated events whose deliveries one query reads.
const REPEATS_A_READ: usize = 32;

pub struct Publisher {
    context: Arc<Context>,
    places: Shares,
    submissions: mpsc::UnboundedSender<Submission>,
    /// Until the writer starts.
    receiver: Mutex<Option<mpsc::UnboundedReceiver<Submission>>>,
    pub keys: PublishingKeys,
}

fn unavailable(error: StoreError) -> PublishError {
    PublishError::Unavailable(error.into())
}

impl Publisher {
    pub fn new(context: Arc<Context>) -> Publisher {
        let (submissions, receiver) = mpsc::unbounded_channel();
        let (places, receiver) = (Shares::new(Ledger::new(WAITING_SUBMISSIONS)), Mutex::new(Some(receiver)));
        Publisher { context, places, submissions, receiver, keys: PublishingKeys::default() }
    }

    pub async fn publish(&self, events: Vec<NewEvent>, key: Option<Credential>) -> Result<Vec<Accepted>, PublishError> {
        let Some(owner) = events.first().map(|event| event.content.merchant_id.clone()) else { return Ok(Vec::new()) };
        let (events, mut costly_work): (Arc<[NewEvent]>, Option<Arc<CostlyWork>>) = (events.into(), None);
        for round in 1..=2 * ROUNDS {
            match self.submit(&owner, events.clone(), costly_work.clone(), key).await? {
                Reply::Stored(mut accepted, job) => {
                    self.context.metrics.count_accepted(&accepted);
                    if job.is_some() || accepted.iter().any(|event| event.repeated) {
                        Box::pin(self.complete(&owner, &mut accepted, job)).await.map_err(unavailable)?;
                    }
                    return Ok(accepted);
                }
                Reply::Asks(questions) => {
                    let costly_work = Arc::make_mut(costly_work.get_or_insert_default());
                    costly_work.is_final = round >= ROUNDS;
                    Box::pin(costly_work.answer(&self.context, &events, questions)).await.map_err(unavailable)?;
                }
            }
        }
        Err(PublishError::Overloaded)
    }

    async fn submit(
        &self,
        owner: &Arc<str>,
        events: Arc<[NewEvent]>,
        costly_work: Option<Arc<CostlyWork>>,
        key: Option<Credential>,
    ) -> Answer {
        let ((reply, answer), place) =
            (oneshot::channel(), self.places.try_take(owner, 1).ok_or(PublishError::Overloaded)?);
        let submission = Submission { events, costly_work, key, arrived: Instant::now(), reply, _place: place };
        self.submissions.send(submission).map_err(|_| PublishError::Overloaded)?;
        // The writer cannot time out a call to SQLite that a stuck disk holds.
        let answer = tokio::time::timeout(LONGEST_WAIT + LONGEST_WRITE, answer).await;
        answer.map_err(|_| unavailable(StoreError::TimedOut))?.unwrap_or(Err(PublishError::Overloaded))
    }

    /// Sees a large batch's rows written, and gives repeated events the deliveries of their first answer.
    async fn complete(&self, owner: &str, accepted: &mut [Accepted], job: Option<Uuid>) -> Result<()> {
        let context = &self.context;
        if let Some(job) = job
            && let Err(error) = jobs::see_through(context, &Spread::owner(owner), job).await
        {
            tracing::warn!(%error, "left a batch's deliveries to be queued in the background");
        }
        let mut repeats: Vec<&mut Accepted> =
            accepted.iter_mut().filter(|event| event.repeated && event.deliveries.is_empty()).collect();
        if repeats.is_empty() {
            return Ok(());
        }
        // First, as what leaves these lists meanwhile is then among the rows.
        let spreads = Spread::under_way(context).await?;
        for repeats in repeats.chunks_mut(REPEATS_A_READ) {
            let _turn = context.budgets.read(owner).await?;
            let uids: Vec<Uuid> = repeats.iter().map(|event| event.uid).collect();
            let mut found: HashMap<Uuid, Vec<(i64, DeliveryRef)>> = HashMap::new();
            for link in links::of_events((&context.db).into(), &uids).await?.into_iter().filter(|link| !link.replayed) {
                let delivery = DeliveryRef { id: link.id, webhook_id: link.webhook_id };
                found.entry(link.event_uid).or_default().push((link.webhook_number, delivery));
            }
            for event in repeats {
                let mut deliveries = found.get(&event.uid).cloned().unwrap_or_default();
                deliveries.extend(spreads.iter().flat_map(|spread| spread.deliveries_of(event.uid)));
                deliveries.sort_by_key(|(number, _)| *number);
                deliveries.dedup_by_key(|(number, _)| *number);
                event.deliveries = deliveries.into_iter().map(|(_, delivery)| delivery).collect();
            }
        }
        Ok(())
    }

    pub fn start(&self) {
        if let Some(submissions) = self.receiver.lock().unwrap_or_else(PoisonError::into_inner).take() {
            let writer = Writer::new(self.context.clone(), self.keys.clone());
            self.context.db.writing_runtime().spawn(writer.run(submissions));
        }
    }
}
