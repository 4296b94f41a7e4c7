//! The one task of a process that stores published events, a group at a time.

use std::sync::PoisonError;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::{Answer, Directory, LONGEST_WAIT, Plan, PublishError, Submission, WAITING_SUBMISSIONS};
use crate::crypto::KeyHash;
use crate::event::NewEvent;
use crate::store::sql::{Engine, On, Result, Rows};
use crate::store::{Offer, Store, keys, state};

const GROUP_EVENTS: usize = 1000;
const GROUP_BYTES: usize = 4 << 20;

/// This many publishers are likely to be back at once. Their deliveries are held until the next commit begins, so
/// that they are sent while the API waits for PostgreSQL, and not while it needs the cores to answer.
const CROWD: usize = 16;
const LONGEST_HOLD: Duration = Duration::from_millis(8);

pub struct Writer {
    store: Store,
    directory: Directory,
    /// Committed deliveries that no dispatcher has been told of, with the numbers of their webhooks.
    held: Option<(Offer, Vec<i64>)>,
}

impl Writer {
    pub fn new(store: Store) -> Writer {
        Writer { store, directory: Directory::default(), held: None }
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
            if self.store.db.engine() == Engine::Sqlite {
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
            self.store.signals.offer(offer, webhooks);
        }
    }

    async fn write_group(&mut self, group: &[Submission]) -> Result<Vec<Answer>> {
        let (mut fresh, mut races) = (false, 0);
        loop {
            match self.try_group(group, fresh).await {
                Ok(Some(answers)) => return Ok(answers),
                Ok(None) => {
                    // Whatever is read from now on is newer than the submissions, and needs no check.
                    self.directory = Directory::at(state::config_version(&self.store.db).await?);
                    self.store.publishing.publishers.write().unwrap_or_else(PoisonError::into_inner).clear();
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
        let began = Instant::now();
        let (mut plan, mut answers) =
            Plan::make(&self.store, On::Pool(&self.store.db), &mut self.directory, &batches).await?;
        let (jobs, unoffered, woken) =
            (std::mem::take(&mut plan.jobs), std::mem::take(&mut plan.unoffered), plan.effects.woken());
        let (tables, effects) = plan.into_parts();
        let tables = tables.into_iter().chain(effects.rows(self.store.signals.origin)).filter(|rows| !rows.is_empty());
        self.hand_over();
        match self.insert_if_current(tables.collect(), (!fresh).then_some(self.directory.version)).await {
            Ok(true) => self.held = Some((Offer { began, jobs, unoffered }, woken)),
            Ok(false) => return Ok(None),
            Err(error) => {
                // The commit may have gone through with its answer lost.
                self.store.signals.announce(woken, false);
                return Err(error);
            }
        }
        if group.len() < CROWD || self.store.db.engine() == Engine::Sqlite {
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

    async fn may_publish(&self, hash: Option<KeyHash>) -> Result<bool> {
        let publishers = &self.store.publishing.publishers;
        let known = |hash: &KeyHash| publishers.read().unwrap_or_else(PoisonError::into_inner).contains_key(hash);
        let Some(hash) = hash.filter(|hash| !known(hash)) else { return Ok(true) };
        let Some(key) = keys::find(On::Pool(&self.store.db), hash).await?.filter(|key| key.role.may_publish()) else {
            return Ok(false);
        };
        publishers.write().unwrap_or_else(PoisonError::into_inner).insert(hash, key);
        Ok(true)
    }

    /// Inserts everything in one transaction, unless the configuration has moved on from `version`.
    async fn insert_if_current(&self, tables: Vec<Rows>, version: Option<i64>) -> Result<bool> {
        if self.store.db.engine() == Engine::Postgres {
            // One statement is one round trip, and holds no lock while this process thinks.
            let mut query = self
                .store
                .db
                .query("WITH state AS (SELECT coalesce(config_version = $1, TRUE) AS holds FROM payhook_state)")
                .bind(version);
            for (index, rows) in tables.into_iter().enumerate() {
                let insert = rows.bind_as_insert(&mut query, "(SELECT holds FROM state)");
                query = query.push(&format!(", insert_{index} AS ({insert})"));
            }
            let state = query.push("SELECT holds FROM state").commit_alone(&self.store.db).await?;
            return state.first().map_or(Ok(false), |row| row.get("holds"));
        }
        let mut tx = self.store.db.write().await?;
        if version.is_some() && version != Some(state::config_version(&mut tx).await?) {
            return Ok(false);
        }
        for rows in tables {
            rows.insert(&mut tx).await?;
        }
        tx.commit().await.map(|()| true)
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
