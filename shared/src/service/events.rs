//! Taking in events.

use uuid::Uuid;

use super::handle::Store;
use super::publish::PublishError;
use crate::base::crypto::KeyHash;
use crate::domain::accepted::Accepted;
use crate::domain::event::{Content, Event, NewEvent};
use crate::domain::key::Key;
use crate::domain::sending::{Job, Placement};
use crate::domain::webhook::Webhook;
use crate::store::config::webhooks;
use crate::store::log::events;
use crate::store::queue::rows;
use crate::store::sql::Result;

impl Store {
    /// A key that could publish a moment ago. `publish` checks it again as it commits.
    pub fn recent_publisher(&self, hash: KeyHash) -> Option<Key> {
        self.publisher.keys.get(hash)
    }

    /// Stores all the events with their deliveries, or none. `key` is the stored key that they came with, if any.
    pub async fn publish(&self, events: Vec<NewEvent>, key: Option<KeyHash>) -> Result<Vec<Accepted>, PublishError> {
        self.publisher.publish(events, key).await
    }

    /// Starts the writer that `publish` waits for, unless it runs already. On PostgreSQL it stays in this runtime.
    pub fn start_publishing(&self) {
        self.publisher.start();
    }

    /// Queues one attempt, ahead of the webhook's backlog and even if it is paused. Gives the delivery's id.
    pub async fn publish_test(&self, webhook: &Webhook, content: Content) -> Result<Uuid> {
        let (mut tx, mut effects) = self.begin().await?;
        let event = Event { test: true, ..Event::new(None, Content { livemode: false, ..content }, effects.now) };
        let (job, mut event_rows, mut waiting) =
            (Job::new(&event, webhook.number), events::rows(), rows::waiting_rows());
        event_rows.push(events::row(&event, None));
        rows::enqueue(
            &mut waiting,
            &mut effects,
            &job,
            Placement { deliver_at: None, ordered: false, ordering_key: None },
        );
        event_rows.insert(&mut tx).await?;
        waiting.insert(&mut tx).await?;
        webhooks::touch(&mut tx, webhook.number, &mut effects).await?;
        self.commit(tx, effects).await.map(|()| job.id)
    }
}
