//! The way in to the writer, and the part of a publish that its own request does.

use crate::service::operator::traces::PublishSpans;
use std::collections::HashMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};
use tracing::Instrument;
use uuid::Uuid;

use super::draft::{Draft, Fate, ROUNDS};
use super::error::PublishError;
use super::plan::Stored;
use super::submission::{Answer, LONGEST_WAIT, Submission};
use super::writer;
use crate::base::crypto::KeyHash;
use crate::domain::access::key::Key;
use crate::domain::events::event::NewEvent;
use crate::domain::fairness::fair_share::Ledger;
use crate::domain::publish::accepted::{Accepted, DeliveryRef};
use crate::service::context::Context;
use crate::service::fairness::fair_semaphore::{Share, Shares};
use crate::service::jobs::{self, Spread};
use crate::store::access::keys;
use crate::store::history::links;
use crate::store::sql::{Result, StoreError, traced};

const WAITING_SUBMISSIONS: usize = 8192;
const LONGEST_WRITE: Duration = Duration::from_secs(15);
const MOST_KEYS: usize = 50_000;

/// A publish waits this long while the dispatcher beside it is starved. Else that would have to read back what it has
/// no room for, which takes yet more of the cores. On PostgreSQL it halves the time to arrival at full speed.
const GIVE_WAY: Duration = Duration::from_millis(2);

/// The repeated events whose deliveries one query reads.
const REPEATS_A_READ: usize = 32;

/// A stored key's hash, and the id that the key had when the events were checked.
pub type Credential = (KeyHash, Option<Uuid>);

pub struct Publisher {
    context: Arc<Context>,
    places: Shares,
    submissions: mpsc::UnboundedSender<Submission>,
    /// Until the writer starts.
    receiver: Mutex<Option<mpsc::UnboundedReceiver<Submission>>>,
    /// Keys that have published. The commit checks that they are still there.
    keys: RwLock<HashMap<KeyHash, Key>>,
}

fn unavailable(error: StoreError) -> PublishError {
    tracing::warn!(%error, "could not store events");
    PublishError::Unavailable(error.into())
}

impl Publisher {
    pub fn new(context: Arc<Context>) -> Publisher {
        let (submissions, receiver) = mpsc::unbounded_channel();
        let (places, receiver) = (Shares::new(Ledger::new(WAITING_SUBMISSIONS)), Mutex::new(Some(receiver)));
        Publisher { context, places, submissions, receiver, keys: RwLock::default() }
    }

    pub async fn publish(
        &self,
        mut events: Vec<NewEvent>,
        key: Option<Credential>,
    ) -> Result<Vec<Accepted>, PublishError> {
        let spans = PublishSpans::begin(&mut events);
        let accepted = self.store(events, key).await;
        spans.end(accepted.iter().flatten().map(Some));
        accepted
    }

    async fn store(&self, events: Vec<NewEvent>, key: Option<Credential>) -> Result<Vec<Accepted>, PublishError> {
        let Some(owner) = events.first().map(|event| event.content.merchant_id.clone()) else { return Ok(Vec::new()) };
        let events: Arc<[NewEvent]> = events.into();
        for round in 0..ROUNDS {
            let place = self.admit(&owner).await?;
            let drafting = async {
                let key_id = self.check(key, round > 0).await?;
                Ok((key_id, Draft::make(&self.context, events.clone(), round, true).await.map_err(unavailable)?))
            };
            let (key_id, draft) = drafting.instrument(traced("route")).await?;
            match draft.fates.last() {
                // The cache may be behind, or it may be a repeat.
                Some(Fate::Refused(_)) if round == 0 => continue,
                Some(Fate::Refused(refusal)) => return Err(refusal.clone()),
                _ => {}
            }
            if let Some(Stored { mut accepted, job }) = self.submit(draft, key_id, place).await? {
                self.context.metrics.count_accepted(&accepted);
                if job.is_some() || accepted.iter().any(|event| event.repeated) {
                    Box::pin(self.complete(&owner, &mut accepted, job)).await.map_err(unavailable)?;
                }
                return Ok(accepted);
            }
        }
        Err(PublishError::Overloaded)
    }

    /// Overload is met here, before any work is done.
    async fn admit(&self, owner: &Arc<str>) -> Result<Share, PublishError> {
        if self.context.signals.starved.load(Relaxed) {
            Box::pin(tokio::time::sleep(GIVE_WAY)).await;
        }
        self.places.try_take(owner, 1).ok_or(PublishError::Overloaded)
    }

    /// A key that could publish when it was last read.
    pub fn known_key(&self, hash: KeyHash) -> Option<Key> {
        self.keys.read().unwrap_or_else(PoisonError::into_inner).get(&hash).cloned()
    }

    /// Gives the id of the key, if the events came with one.
    async fn check(&self, credential: Option<Credential>, fresh: bool) -> Result<Option<Uuid>, PublishError> {
        let Some((hash, checked_as)) = credential else { return Ok(None) };
        let fits = |id: &Uuid| checked_as.is_none_or(|checked_as| checked_as == *id);
        let known = self.keys.read().unwrap_or_else(PoisonError::into_inner).get(&hash).map(|key| key.id);
        if let Some(id) = known.filter(|id| !fresh && fits(id)) {
            return Ok(Some(id));
        }
        let found = keys::find(&self.context.db, hash).await.map_err(unavailable)?.filter(|key| key.role.may_publish());
        let (id, mut keys) =
            (found.as_ref().map(|key| key.id), self.keys.write().unwrap_or_else(PoisonError::into_inner));
        if keys.len() >= MOST_KEYS {
            keys.clear();
        }
        keys.remove(&hash);
        keys.extend(found.map(|key| (hash, key)));
        id.filter(fits).map(Some).ok_or(PublishError::Revoked)
    }

    async fn submit(&self, draft: Draft, key_id: Option<Uuid>, place: Share) -> Answer {
        let (reply, answer) = oneshot::channel();
        let submission = Submission { draft, key_id, arrived: Instant::now(), reply, _place: place };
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
            let mut found: HashMap<Uuid, Vec<links::Link>> = HashMap::new();
            for link in links::of_events((&context.db).into(), &uids).await?.into_iter().filter(|link| !link.replayed) {
                found.entry(link.event_uid).or_default().push(link);
            }
            for event in repeats {
                let mut deliveries = Vec::from_iter(found.get(&event.uid).into_iter().flatten().map(|link| {
                    let to_parent = link.merchant_id != *event.merchant_id;
                    (link.webhook_number, DeliveryRef { id: link.id, webhook_id: link.webhook_id, to_parent })
                }));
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
            self.context.db.writing_runtime().spawn(writer::run(self.context.clone(), submissions));
        }
    }
}
