//! One request's events on their way to the writer, and its answer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use uuid::Uuid;

use crate::base::crypto::KeyHash;
use crate::domain::accepted::Accepted;
use crate::domain::event::NewEvent;
use crate::store::sql::StoreError;

pub const WAITING_SUBMISSIONS: usize = 8192;

/// A publish that has waited this long for the writer is refused as overload.
pub const LONGEST_WAIT: Duration = Duration::from_secs(10);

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

pub type Answer = Result<Vec<Accepted>, PublishError>;

/// A stored key's hash, and the id that the key had when the events were checked.
pub type Credential = (KeyHash, Option<Uuid>);

pub struct Submission {
    pub events: Vec<NewEvent>,
    pub key: Option<Credential>,
    pub arrived: Instant,
    pub reply: oneshot::Sender<Answer>,
}

impl Submission {
    pub fn answer(self, answer: Answer) {
        // The caller may have gone, which changes nothing.
        let _ = self.reply.send(answer);
    }
}
