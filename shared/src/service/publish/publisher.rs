//! The way in to the writer.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use tokio::sync::{mpsc, oneshot};

use super::directory::PublishingKeys;
use super::submission::{Answer, Credential, LONGEST_WAIT, PublishError, Submission, WAITING_SUBMISSIONS};
use super::writer::Writer;
use crate::domain::event::NewEvent;
use crate::service::context::Context;
use crate::store::sql::StoreError;

const LONGEST_WRITE: Duration = Duration::from_secs(15);

pub struct Publisher {
    context: Arc<Context>,
    submissions: mpsc::Sender<Submission>,
    /// Until the writer starts.
    receiver: Mutex<Option<mpsc::Receiver<Submission>>>,
    pub keys: PublishingKeys,
}

impl Publisher {
    pub fn new(context: Arc<Context>) -> Publisher {
        let (submissions, receiver) = mpsc::channel(WAITING_SUBMISSIONS);
        Publisher { context, submissions, receiver: Mutex::new(Some(receiver)), keys: PublishingKeys::default() }
    }

    pub async fn publish(&self, events: Vec<NewEvent>, key: Option<Credential>) -> Answer {
        let (reply, answer) = oneshot::channel();
        let submission = Submission { events, key, arrived: Instant::now(), reply };
        self.submissions.try_send(submission).map_err(|_| PublishError::Overloaded)?;
        // The writer cannot time out a call to SQLite that a stuck disk holds.
        let answer = tokio::time::timeout(LONGEST_WAIT + LONGEST_WRITE, answer).await;
        let answer = answer.map_err(|_| PublishError::Unavailable(StoreError::TimedOut.into()))?;
        answer.unwrap_or(Err(PublishError::Overloaded)).inspect(|events| self.context.metrics.count_accepted(events))
    }

    pub fn start(&self) {
        if let Some(submissions) = self.receiver.lock().unwrap_or_else(PoisonError::into_inner).take() {
            let writer = Writer::new(self.context.clone(), self.keys.clone());
            self.context.db.writing_runtime().spawn(writer.run(submissions));
        }
    }
}
