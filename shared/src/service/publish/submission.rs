//! One request's events on their way to the writer.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use uuid::Uuid;

use super::costly_work::CostlyWork;
use super::error::PublishError;
use super::plan::Reply;
use crate::base::crypto::KeyHash;
use crate::domain::events::event::NewEvent;
use crate::service::fairness::fair_semaphore::Share;

/// A publish that has waited this long for the writer is refused as overload.
pub const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// A stored key's hash, and the id that the key had when the events were checked.
pub type Credential = (KeyHash, Option<Uuid>);

pub struct Submission {
    pub events: Arc<[NewEvent]>,
    pub costly_work: Option<Arc<CostlyWork>>,
    pub key: Option<Credential>,
    pub arrived: Instant,
    pub reply: oneshot::Sender<Result<Reply, PublishError>>,
    /// Its place among those that wait.
    pub _place: Share,
}

impl Submission {
    pub fn answer(self, answer: Result<Reply, PublishError>) {
        // The caller may have gone, which changes nothing.
        let _ = self.reply.send(answer);
    }
}
