//! One request's events on their way to the writer.

use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use uuid::Uuid;

use super::draft::Draft;
use super::error::PublishError;
use super::plan::Stored;
use crate::service::fairness::fair_semaphore::Share;

/// A publish that has waited this long for the writer is refused as overload.
pub const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// `None` if something that the draft rests on has changed. Then nothing was stored.
pub type Answer = Result<Option<Stored>, PublishError>;

pub struct Submission {
    pub draft: Draft,
    /// The stored key that it came with.
    pub key_id: Option<Uuid>,
    pub arrived: Instant,
    pub reply: oneshot::Sender<Answer>,
    /// Its place among those that wait.
    pub _place: Share,
}

impl Submission {
    pub fn answer(self, answer: Answer) {
        // The caller may have gone, which changes nothing.
        let _ = self.reply.send(answer);
    }
}
