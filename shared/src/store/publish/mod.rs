//! Accepting events. Concurrent publishes join one transaction, which commits as soon as the writer is free.

mod directory;
mod earlier;
mod plan;
mod test_event;
mod writer;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;
use uuid::Uuid;

pub(super) use self::directory::{Directory, Route};
pub(super) use self::plan::Plan;
use self::writer::Writer;
use super::Store;
use super::sql::{Result, StoreError};
use crate::crypto::KeyHash;
use crate::event::NewEvent;
use crate::key::Key;
use crate::time::Time;

const WAITING_SUBMISSIONS: usize = 8192;

/// A publish that has waited this long for the writer is refused as overload.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const LONGEST_WRITE: Duration = Duration::from_secs(15);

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

struct Submission {
    events: Vec<NewEvent>,
    key: Option<KeyHash>,
    arrived: Instant,
    reply: oneshot::Sender<Answer>,
}

pub(super) struct Publishing {
    submissions: mpsc::Sender<Submission>,
    /// Until the writer starts.
    receiver: Mutex<Option<mpsc::Receiver<Submission>>>,
    /// Keys that could publish as of the directory's version. Only the writer changes it.
    publishers: RwLock<HashMap<KeyHash, Key>>,
}

impl Publishing {
    pub fn new() -> Publishing {
        let (submissions, receiver) = mpsc::channel(WAITING_SUBMISSIONS);
        Publishing { submissions, receiver: Mutex::new(Some(receiver)), publishers: RwLock::default() }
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
        // The writer cannot time out a call to SQLite that a stuck disk holds.
        let answer = tokio::time::timeout(LONGEST_WAIT + LONGEST_WRITE, answer).await;
        let answer = answer.map_err(|_| PublishError::Unavailable(StoreError::TimedOut.into()))?;
        answer.unwrap_or(Err(PublishError::Overloaded)).inspect(|events| self.metrics.count_accepted(events))
    }

    /// Starts the writer that `publish` waits for, unless it runs already. On PostgreSQL it stays in this runtime.
    pub fn start_publishing(&self) {
        if let Some(submissions) = self.publishing.receiver.lock().unwrap_or_else(PoisonError::into_inner).take() {
            self.writing_runtime().spawn(Writer::new(self.clone()).run(submissions));
        }
    }
}

impl Submission {
    fn answer(self, answer: Answer) {
        // The caller may have gone, which changes nothing.
        let _ = self.reply.send(answer);
    }
}
