//! The one task of a process that stores published events, a group at a time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::directory::{Directory, PublishingKeys};
use super::plan::Plan;
use super::submission::{Answer, Credential, LONGEST_WAIT, PublishError, Submission, WAITING_SUBMISSIONS};
use crate::domain::effects::Effects;
use crate::domain::event::NewEvent;
use crate::service::context::Context;
use crate::service::signals::Offer;
use crate::store::config::{keys, state};
use crate::store::queue::wakeups;
use crate::store::sql::{On, Result};
use crate::store::stats::journal;

const GROUP_EVENTS: usize = 1000;
const GROUP_BYTES: usize = 4 << 20;

/// This many publishers are likely to be back at once. Their deliveries are held until the next commit begins, so
/// that they are sent while the API waits for PostgreSQL, and not while it needs the cores to answer.
const CROWD: usize = 16;
const LONGEST_HOLD: Duration = Duration::from_millis(8);

pub struct Writer {
    context: Arc<Context>,
    keys: PublishingKeys,
    directory: Directory,
    /// Committed deliveries that no dispatcher has been told of, with the numbers of their webhooks.
    held: Option<(Offer, Vec<i64>)>,
}

impl Writer {
    pub fn new(context: Arc<Context>, keys: PublishingKeys) -> Writer {
        Writer { context, keys, directory: Directory::default(), held: None }
    }

    pub async fn run(mut self, mut submissions: mpsc::Receiver<Submission>) {
        while let Some(first) = self.next(&mut submissions).await {
            let group = gather(first, &mut submissions);
            match self.write_group(&group).await {
                Ok(answers) => {
                    group.into_iter().zip(answers).for_each(|(submission, answer)| submission.answer(answer))
                }
                // One bad event must not fail its neighbours.
                Err(error) if error.is_about_data() => {
                    for submission in group {
                        let answer = match self.write_group(std::slice::from_ref(&submission)).await {
                            Ok(mut answers) => answers.swap_remove(0),
                            Err(error) if error.is_about_data() => Err(PublishError::Refused(error.into())),
                            Err(error) => Err(PublishError::Unavailable(error.into())),
                        };
                        submission.answer(answer);
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "could not store events");
                    let error = PublishError::Unavailable(error.into());
                    // Those that came meanwhile would only wait as long again for the same answer.
                    let waiting = std::iter::from_fn(|| submissions.try_recv().ok()).take(WAITING_SUBMISSIONS);
                    group.into_iter().chain(waiting).for_each(|submission| submission.answer(Err(error.clone())));
                }
            }
            if !self.context.db.commits_elsewhere() {
                // Nothing above has had to wait, and the other tasks that write share this thread.
                tokio::task::yield_now().await;
            }
        }
    }

    async fn next(&mut self, submissions: &mut mpsc::Receiver<Submission>) -> Option<Submission> {
        if self.held.is_some() {
            match tokio::time::timeout(LONGEST_HOLD, submissions.recv()).await {
                Ok(next) => return next,
                Err(_) => self.hand_over(),
            }
        }
        submissions.recv().await
    }

    fn hand_over(&mut self) {
        if let Some((offer, webhooks)) = self.held.take() {
            self.context.signals.offer(offer, webhooks);
        }
    }

    async fn write_group(&mut self, group: &[Submission]) -> Result<Vec<Answer>> {
        let (mut fresh, mut races) = (false, 0);
        loop {
            match self.try_group(group, fresh).await {
                Ok(Some(answers)) => return Ok(answers),
                Ok(None) => {
                    // Whatever is read from now on is newer than the submissions, and needs no check.
                    self.directory = Directory::at(state::config_version(&self.context.db).await?);
                    self.keys.clear();
                    fresh = true;
                }
                // Another node stored one of the ids first; the next plan will find it.
                Err(error) if error.is_race() && races < 5 => races += 1,
                Err(error) => return Err(error),
            }
        }
    }

    /// `None`, with nothing stored, if the directory turns out to be out of date.
    async fn try_group(&mut self, group: &[Submission], fresh: bool) -> Result<Option<Vec<Answer>>> {
        let mut revoked = Vec::with_capacity(group.len());
        for submission in group {
            revoked.push(!self.may_publish(submission.key).await?);
        }
        let batches =
            group.iter().zip(&revoked).map(|(submission, revoked)| if *revoked { &[] } else { &submission.events[..] });
        let batches: Vec<&[NewEvent]> = batches.collect();
        let (began, effects) = (Instant::now(), Effects::at(self.context.clock.now()));
        let (mut plan, mut answers) =
            Plan::make(&self.context, On::Pool(&self.context.db), &mut self.directory, &batches, effects).await?;
        let (jobs, unoffered, woken) =
            (std::mem::take(&mut plan.jobs), std::mem::take(&mut plan.unoffered), plan.effects.woken());
        let (tables, effects) = plan.into_parts();
        let notes = [wakeups::rows(&effects, self.context.signals.origin), journal::rows(&effects)];
        let version = (!fresh).then_some(self.directory.version);
        self.hand_over();
        match state::insert_if_current(&self.context.db, version, tables.into_iter().chain(notes).collect()).await {
            Ok(true) => self.held = Some((Offer { began, jobs, unoffered }, woken)),
            Ok(false) => return Ok(None),
            Err(error) => {
                // The commit may have gone through with its answer lost.
                self.context.signals.announce(woken, false);
                return Err(error);
            }
        }
        if group.len() < CROWD || !self.context.db.commits_elsewhere() {
            self.hand_over();
        }
        self.directory.saw_commit(
            batches.iter().zip(&answers).filter(|(_, answer)| answer.is_ok()).flat_map(|(batch, _)| *batch),
        );
        answers
            .iter_mut()
            .zip(revoked)
            .filter(|(_, revoked)| *revoked)
            .for_each(|(answer, _)| *answer = Err(PublishError::Revoked));
        Ok(Some(answers))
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

/// Takes what has gathered, with no waiting for more.
fn gather(first: Submission, submissions: &mut mpsc::Receiver<Submission>) -> Vec<Submission> {
    let (mut group, mut events, mut bytes, mut next) = (Vec::new(), 0, 0, Some(first));
    while let Some(submission) = next {
        if submission.arrived.elapsed() > LONGEST_WAIT {
            submission.answer(Err(PublishError::Overloaded));
        } else {
            events += submission.events.len();
            bytes += submission.events.iter().map(|event| event.content.data.len()).sum::<usize>();
            group.push(submission);
        }
        next = if events < GROUP_EVENTS && bytes < GROUP_BYTES { submissions.try_recv().ok() } else { None };
    }
    group
}
