//! The one task of a process that stores published events, a group at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::duplicates::Check;
use super::error::PublishError;
use super::gathering::gather;
use super::plan::{Answer, Batch, Plan, Reply};
use super::routing_cache::{PublishingKeys, RoutingCache};
use super::submission::{Credential, LONGEST_WAIT, Submission};
use crate::domain::events::event::NewEvent;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::service::context::Context;
use crate::service::queue::wake::local::Offer;
use crate::store::access::keys;
use crate::store::queue::{ordering, wakeups};
use crate::store::sql::{On, Result};
use crate::store::state;
use crate::store::stats::journal;

/// This many publishers are likely to be back at once. Their deliveries are held until the next commit begins, so
/// that they are sent while the API waits for PostgreSQL, and not while it needs the cores to answer.
const CROWD: usize = 16;
const LONGEST_HOLD: Duration = Duration::from_millis(8);

/// A crowd waits this long while the dispatcher is starved. Else it would have to read back what it has no room for,
/// which takes yet more of the cores.
const GIVE_WAY: Duration = Duration::from_millis(2);

/// An insert that failed for want of a check is likely to have successors: repeats, or another node's ordered events.
const WARY_FOR: Duration = Duration::from_secs(60);

/// Only the first stores anything.
enum Tried {
    Answered(Vec<Answer>),
    /// It needs `Check::First`.
    Unsure,
    /// The routing cache or the uids were out of date.
    Outdated,
}

pub struct Writer {
    context: Arc<Context>,
    keys: PublishingKeys,
    routing_cache: RoutingCache,
    /// Committed deliveries that no dispatcher has been told of, with the numbers of their webhooks.
    held: Option<(Offer, Vec<i64>)>,
    wary_until: Instant,
}

impl Writer {
    pub fn new(context: Arc<Context>, keys: PublishingKeys) -> Writer {
        Writer { context, keys, routing_cache: RoutingCache::default(), held: None, wary_until: Instant::now() }
    }

    pub async fn run(mut self, mut submissions: mpsc::UnboundedReceiver<Submission>) {
        let (mut waiting, mut oldest_first) = (Vec::new(), false);
        while !waiting.is_empty() || self.wait(&mut submissions, &mut waiting).await {
            if waiting.len() + submissions.len() >= CROWD && self.context.signals.starved.load(Relaxed) {
                self.hand_over();
                tokio::time::sleep(GIVE_WAY).await;
            }
            waiting.extend(std::iter::from_fn(|| submissions.try_recv().ok()));
            let late = waiting.partition_point(|submission| submission.arrived.elapsed() > LONGEST_WAIT);
            waiting.drain(..late).for_each(|submission| submission.answer(Err(PublishError::Overloaded)));
            oldest_first = !oldest_first;
            let result = self.write_some(&mut waiting, oldest_first).await;
            self.context.note_write(&result);
            if let Err(error) = result {
                tracing::warn!(%error, "could not store events");
                let error = PublishError::Unavailable(error.into());
                // Those that came meanwhile would only wait as long again for the same answer.
                waiting.extend(std::iter::from_fn(|| submissions.try_recv().ok()));
                waiting.drain(..).for_each(|submission| submission.answer(Err(error.clone())));
            }
            if !self.context.db.commits_elsewhere() {
                // Nothing above has had to wait, and the other tasks that write share this thread.
                tokio::task::yield_now().await;
            }
        }
    }

    /// Answers a group of the submissions. After an error they are all still there.
    async fn write_some(&mut self, waiting: &mut Vec<Submission>, oldest_first: bool) -> Result<()> {
        let events: Vec<&NewEvent> = waiting.iter().flat_map(|submission| &submission.events[..]).collect();
        match self.routing_cache.load(On::Pool(&self.context.db), &self.context, &events).await {
            Err(error) if !error.is_about_data() => return Err(error),
            // The submission that it is about meets it again below.
            _ => {}
        }
        let mut group = gather(waiting, &self.routing_cache, oldest_first);
        match self.write_group(&group).await {
            Ok(answers) => group.into_iter().zip(answers).for_each(|(submission, answer)| submission.answer(answer)),
            // One bad event must not fail its neighbours.
            Err(error) if error.is_about_data() => {
                for submission in group {
                    let answer = match self.write_group(std::slice::from_ref(&submission)).await {
                        Ok(mut answers) => answers.swap_remove(0),
                        Err(error) if self.context.is_contents_fault(&error).await => {
                            Err(PublishError::Refused(error.into()))
                        }
                        Err(error) => {
                            tracing::warn!(%error, "could not store an event");
                            Err(PublishError::Unavailable(error.into()))
                        }
                    };
                    submission.answer(answer);
                }
            }
            Err(error) => {
                waiting.append(&mut group);
                return Err(error);
            }
        }
        Ok(())
    }

    /// Waits for a submission. False if none can come any more.
    async fn wait(
        &mut self,
        submissions: &mut mpsc::UnboundedReceiver<Submission>,
        waiting: &mut Vec<Submission>,
    ) -> bool {
        if self.held.is_some() {
            match tokio::time::timeout(LONGEST_HOLD, submissions.recv_many(waiting, 1)).await {
                Ok(count) => return count > 0,
                Err(_) => self.hand_over(),
            }
        }
        submissions.recv_many(waiting, 1).await > 0
    }

    fn hand_over(&mut self) {
        if let Some((offer, webhooks)) = self.held.take() {
            self.context.signals.offer(offer, webhooks);
        }
    }

    async fn write_group(&mut self, group: &[Submission]) -> Result<Vec<Answer>> {
        let (mut fresh, mut races) = (false, 0);
        let mut check = if Instant::now() < self.wary_until { Check::First } else { Check::OnInsert };
        loop {
            match self.try_group(group, fresh, check).await {
                Ok(Tried::Answered(answers)) => return Ok(answers),
                Ok(Tried::Unsure) => {}
                Ok(Tried::Outdated) => {
                    let version = state::config_version(&self.context.db).await?;
                    if version == self.routing_cache.version {
                        self.wary_until = Instant::now() + WARY_FOR;
                    } else {
                        // Whatever is read from now on is newer than the submissions, and needs no check.
                        (self.routing_cache, fresh) = (RoutingCache::at(version), true);
                        self.keys.clear();
                    }
                }
                // One of the ids is stored already; the next plan will find it.
                Err(error) if error.is_race() && races < 6 => {
                    (races, self.wary_until) = (races + 1, Instant::now() + WARY_FOR)
                }
                Err(error) => return Err(error),
            }
            check = Check::First;
        }
    }

    async fn try_group(&mut self, group: &[Submission], fresh: bool, check: Check) -> Result<Tried> {
        let mut revoked = Vec::with_capacity(group.len());
        for submission in group {
            revoked.push(!self.may_publish(submission.key).await?);
        }
        let batches = group.iter().zip(&revoked).map(|(submission, revoked)| Batch {
            events: if *revoked { &[] } else { &submission.events },
            costly_work: submission.costly_work.as_deref(),
        });
        let batches: Vec<Batch<'_>> = batches.collect();
        let (began, effects) = (Instant::now(), Effects::at(self.context.clock.now()));
        let (mut plan, mut answers) =
            Plan::checked(&self.context, On::Pool(&self.context.db), &mut self.routing_cache, &batches, effects, check)
                .await?;
        // What is refused might turn out to be a repeat.
        if check == Check::OnInsert
            && !(plan.is_only_rows() && answers.iter().all(|answer| matches!(answer, Ok(Reply::Stored(..)))))
        {
            return Ok(Tried::Unsure);
        }
        let (ordered, woken) = (std::mem::take(&mut plan.ordered), plan.effects.woken());
        let mut offer =
            Offer { began, jobs: std::mem::take(&mut plan.jobs), unoffered: std::mem::take(&mut plan.unoffered) };
        let version = (!fresh).then_some(self.routing_cache.version);
        self.hand_over();
        let may_offer = plan.is_only_rows() && self.context.signals.has_dispatcher();
        let ((), committed) =
            tokio::join!(biased; self.offer_firsts(ordered, may_offer, &mut offer), self.commit(plan, version));
        match committed {
            Ok(true) => self.held = Some((offer, woken)),
            Ok(false) => return Ok(Tried::Outdated),
            Err(error) => {
                // The commit may have gone through with its answer lost.
                self.context.signals.announce(woken, false);
                return Err(error);
            }
        }
        if group.len() < CROWD || !self.context.db.commits_elsewhere() {
            self.hand_over();
        }
        let stored = batches.iter().zip(&answers).filter(|(_, answer)| matches!(answer, Ok(Reply::Stored(..))));
        self.routing_cache.saw_commit(stored.flat_map(|(batch, _)| batch.events));
        answers
            .iter_mut()
            .zip(revoked)
            .filter(|(_, revoked)| *revoked)
            .for_each(|(answer, _)| *answer = Err(PublishError::Revoked));
        Ok(Tried::Answered(answers))
    }

    /// Adds ordered deliveries to the offer. Those that may stand behind another are left for the dispatcher to read.
    async fn offer_firsts(&self, ordered: Vec<(DueDelivery, i64)>, may_offer: bool, offer: &mut Offer) {
        let jobs = ordered.iter().map(|(job, _)| job).filter(|_| may_offer);
        let firsts =
            ordering::first_of_their_keys(&self.context.db, jobs, self.context.clock.now()).await.unwrap_or_default();
        for (job, version) in ordered {
            if firsts.contains(&job.id) {
                offer.jobs.push((job, version))
            } else {
                offer.unoffered.push(job.webhook_number)
            }
        }
    }

    /// False, with nothing stored, if the configuration has moved on from `version` or the uids are behind.
    async fn commit(&self, plan: Plan, version: Option<i64>) -> Result<bool> {
        let context = &self.context;
        if plan.is_only_rows() {
            let first_uid = plan.first_uid;
            let (tables, effects) = plan.into_parts();
            let notes = [wakeups::rows(&effects, context.signals.origin), journal::rows(&effects)];
            return state::insert_if_current(
                &context.db,
                version,
                first_uid,
                tables.into_iter().chain(notes).collect(),
            )
            .await;
        }
        let mut tx = context.db.write().await?;
        let present = state::config_version(&mut tx).await?;
        if version.is_some_and(|version| version != present) {
            return Ok(false);
        }
        let effects = plan.insert(&mut tx).await?;
        context.commit(tx, effects).await.map(|()| true)
    }

    async fn may_publish(&self, credential: Option<Credential>) -> Result<bool> {
        let Some((hash, checked_as)) = credential else { return Ok(true) };
        if self.keys.id_of(hash).is_none()
            && let Some(key) = keys::find(&self.context.db, hash).await?.filter(|key| key.role.may_publish())
        {
            self.keys.insert(hash, key);
        }
        Ok(self.keys.id_of(hash).is_some_and(|id| checked_as.is_none_or(|checked_as| checked_as == id)))
    }
}
