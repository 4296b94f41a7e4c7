//! Accepting events. Concurrent publishes join one transaction, which commits as soon as the writer is free.

mod directory;
mod earlier;
mod plan;
mod test_event;

use std::collections::HashMap;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;
use uuid::Uuid;

pub(super) use self::directory::{Directory, Route};
pub(super) use self::plan::Plan;
use super::sql::{Engine, On, Result, Rows, StoreError};
use super::{Offer, Store, keys, state};
use crate::crypto::KeyHash;
use crate::event::NewEvent;
use crate::key::Key;
use crate::time::Time;

const WAITING_SUBMISSIONS: usize = 8192;
const GROUP_EVENTS: usize = 1000;
const GROUP_BYTES: usize = 4 << 20;

/// A publish that has waited this long for the writer is refused as overload.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Accepted {
    #[schema(value_type = String)]
    pub id: Arc<str>,
    #[schema(value_type = String)]
    pub merchant_id: Arc<str>,
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub event_type: Arc<str>,
    pub created_at: Time,
    /// One for each webhook that takes the event.
    pub deliveries: Vec<DeliveryRef>,
    /// It had been accepted before, and this is the first answer.
    #[serde(skip)]
    pub repeated: bool,
}

#[derive(Debug, Clone, Copy, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeliveryRef {
    pub id: Uuid,
    pub webhook_id: Uuid,
}

/// `index` is the event's place in its batch.
#[derive(Debug, Clone, thiserror::Error)]
pub enum PublishError {
    #[error("an earlier event with this {by} has a different `{field}`; use a new {by} for a new event")]
    Conflict { index: usize, by: &'static str, field: &'static str },
    #[error(
        "`callbackUrl` needs a webhook that takes this event and whose provider allows one; this merchant has none"
    )]
    NoCallbackWebhook { index: usize },
    #[error("the key has been revoked")]
    Revoked,
    #[error("the database refused the event: {0}")]
    Refused(Arc<StoreError>),
    #[error("too many events are waiting to be stored")]
    Overloaded,
    #[error("{0}")]
    Unavailable(Arc<StoreError>),
}

pub(super) type Answer = Result<Vec<Accepted>, PublishError>;

pub(super) struct Submission {
    events: Vec<NewEvent>,
    key: Option<KeyHash>,
    arrived: Instant,
    reply: oneshot::Sender<Answer>,
}

pub(super) struct Publishing {
    submissions: mpsc::Sender<Submission>,
    /// Keys that could publish as of the directory's version. Only the writer changes it.
    publishers: RwLock<HashMap<KeyHash, Key>>,
}

impl Publishing {
    pub fn new() -> (Publishing, mpsc::Receiver<Submission>) {
        let (submissions, receiver) = mpsc::channel(WAITING_SUBMISSIONS);
        (Publishing { submissions, publishers: RwLock::default() }, receiver)
    }
}

impl Store {
    /// A key that could publish a moment ago. `publish` checks it again as it commits.
    pub fn recent_publisher(&self, hash: KeyHash) -> Option<Key> {
        self.publishing.publishers.read().unwrap_or_else(PoisonError::into_inner).get(&hash).cloned()
    }

    /// Stores all the events with their deliveries, or none. `key` is the stored key that they came with, if any.
    pub async fn publish(&self, events: Vec<NewEvent>, key: Option<KeyHash>) -> Result<Vec<Accepted>, PublishError> {
        let (reply, answer) = oneshot::channel();
        let submission = Submission { events, key, arrived: Instant::now(), reply };
        self.publishing.submissions.try_send(submission).map_err(|_| PublishError::Overloaded)?;
        answer.await.unwrap_or(Err(PublishError::Overloaded)).inspect(|events| self.metrics.count_accepted(events))
    }

    pub(super) async fn write_submissions(self, mut submissions: mpsc::Receiver<Submission>) {
        let mut directory = Directory::default();
        while let Some(first) = submissions.recv().await {
            let group = gather(first, &mut submissions);
            match self.write_group(&group, &mut directory).await {
                Ok(answers) => {
                    group.into_iter().zip(answers).for_each(|(submission, answer)| submission.answer(answer))
                }
                // One bad event must not fail its neighbours.
                Err(error) if error.is_about_data() => {
                    for submission in group {
                        let answer = match self.write_group(std::slice::from_ref(&submission), &mut directory).await {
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
        }
    }

    async fn write_group(&self, group: &[Submission], directory: &mut Directory) -> Result<Vec<Answer>> {
        let (mut fresh, mut races) = (false, 0);
        loop {
            match self.try_group(group, directory, fresh).await {
                Ok(Some(answers)) => return Ok(answers),
                Ok(None) => {
                    // Whatever is read from now on is newer than the submissions, and needs no check.
                    *directory = Directory::at(state::config_version(&self.db).await?);
                    self.publishing.publishers.write().unwrap_or_else(PoisonError::into_inner).clear();
                    fresh = true;
                }
                // Another node stored one of the ids first; the next plan will find it.
                Err(error) if error.is_race() && races < 5 => races += 1,
                Err(error) => return Err(error),
            }
        }
    }

    /// `None`, with nothing stored, if the directory turns out to be out of date.
    async fn try_group(
        &self,
        group: &[Submission],
        directory: &mut Directory,
        fresh: bool,
    ) -> Result<Option<Vec<Answer>>> {
        let mut revoked = Vec::with_capacity(group.len());
        for submission in group {
            revoked.push(!self.may_publish(submission.key).await?);
        }
        let batches =
            group.iter().zip(&revoked).map(|(submission, revoked)| if *revoked { &[] } else { &submission.events[..] });
        let batches: Vec<&[NewEvent]> = batches.collect();
        let began = Instant::now();
        let (mut plan, mut answers) = Plan::make(self, On::Pool(&self.db), directory, &batches).await?;
        let (jobs, unoffered, woken) =
            (std::mem::take(&mut plan.jobs), std::mem::take(&mut plan.unoffered), plan.effects.woken());
        let (tables, effects) = plan.into_parts();
        let tables = tables.into_iter().chain(effects.rows(self.signals.origin)).filter(|rows| !rows.is_empty());
        match self.insert_if_current(tables.collect(), (!fresh).then_some(directory.version)).await {
            Ok(true) => self.signals.offer(Offer { began, jobs, unoffered }, woken),
            Ok(false) => return Ok(None),
            Err(error) => {
                // The commit may have gone through with its answer lost.
                self.signals.announce(woken, false);
                return Err(error);
            }
        }
        directory.saw_commit(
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
        let publishers = &self.publishing.publishers;
        let known = |hash: &KeyHash| publishers.read().unwrap_or_else(PoisonError::into_inner).contains_key(hash);
        let Some(hash) = hash.filter(|hash| !known(hash)) else { return Ok(true) };
        let Some(key) = keys::find(On::Pool(&self.db), hash).await?.filter(|key| key.role.may_publish()) else {
            return Ok(false);
        };
        publishers.write().unwrap_or_else(PoisonError::into_inner).insert(hash, key);
        Ok(true)
    }

    /// Inserts everything in one transaction, unless the configuration has moved on from `version`.
    async fn insert_if_current(&self, tables: Vec<Rows>, version: Option<i64>) -> Result<bool> {
        if self.db.engine() == Engine::Postgres {
            // One statement is one round trip, and holds no lock while this process thinks.
            let mut query = self
                .db
                .query("WITH state AS (SELECT coalesce(config_version = $1, TRUE) AS holds FROM payhook_state)")
                .bind(version);
            for (index, rows) in tables.into_iter().enumerate() {
                let insert = rows.bind_as_insert(&mut query, "(SELECT holds FROM state)");
                query = query.push(&format!(", insert_{index} AS ({insert})"));
            }
            let state = query.push("SELECT holds FROM state").commit_alone(&self.db).await?;
            return state.first().map_or(Ok(false), |row| row.get("holds"));
        }
        let mut tx = self.db.write().await?;
        let written = async {
            // Breaking a constraint ends the transaction from within, so nobody has to wait for a read.
            let check = tx.query("UPDATE OR FAIL payhook_state SET config_version = NULL WHERE config_version <> ?");
            check.bind(version).defer(&mut tx).await?;
            for rows in tables {
                rows.insert(&mut tx).await?;
            }
            tx.commit().await
        };
        match written.await {
            Err(error) if error.is_null_in("payhook_state.config_version") => Ok(false),
            result => result.map(|()| true),
        }
    }
}

impl Submission {
    fn answer(self, answer: Answer) {
        // The caller may have gone, which changes nothing.
        let _ = self.reply.send(answer);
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
