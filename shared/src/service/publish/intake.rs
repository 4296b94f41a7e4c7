//! Taking in events.

use uuid::Uuid;

use super::PublishError;
use crate::base::crypto::KeyHash;
use crate::domain::access::audit::Deed;
use crate::domain::access::key::Key;
use crate::domain::events::event::{Content, Event, NewEvent};
use crate::domain::publish::accepted::Accepted;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::events;
use crate::store::events::publisher_ids::{self, By};
use crate::store::queue::rows;
use crate::store::sql::Result;
use crate::store::webhooks;

impl Store {
    /// A key that could publish a moment ago. `publish` checks it again as it commits.
    pub fn recent_publisher(&self, hash: KeyHash) -> Option<Key> {
        self.publisher.known_key(hash).filter(|key| !key.has_expired(self.clock.now()))
    }

    /// Stores all the events with their deliveries, or none. `key` is the stored key that they came with, if any.
    pub async fn publish(&self, events: Vec<NewEvent>, key: Option<KeyHash>) -> Result<Vec<Accepted>, PublishError> {
        self.publisher.publish(events, key.map(|hash| (hash, None))).await
    }

    /// As `publish`, but refused as `Revoked` unless the hash still belongs to the key with this id.
    pub async fn publish_as(
        &self,
        events: Vec<NewEvent>,
        hash: KeyHash,
        key_id: Uuid,
    ) -> Result<Vec<Accepted>, PublishError> {
        self.publisher.publish(events, Some((hash, Some(key_id)))).await
    }

    /// Whether the event first came with this idempotency key.
    pub async fn came_with(&self, event: &Accepted, key: &str) -> Result<bool> {
        let found =
            publisher_ids::find((&self.db).into(), &[(By::IdempotencyKey, event.merchant_id.clone(), key.into())], 0)
                .await?;
        Ok(found.iter().any(|(_, found)| found.uid == event.uid))
    }

    /// Starts the writer that `publish` waits for, unless it runs already. On PostgreSQL it stays in this runtime.
    pub fn start_publishing(&self) {
        self.publisher.start();
    }

    /// Queues one attempt, ahead of the webhook's backlog and even if it is paused. Gives the delivery's id.
    pub async fn publish_test(&self, webhook: &Webhook, content: Content) -> Result<Uuid> {
        let (mut tx, mut effects) = self.begin().await?;
        // Taking the version first keeps two runs of one request apart.
        webhooks::touch(&mut tx, webhook.number, &mut effects).await?;
        let (uid, content) = (self.new_id(), Content { livemode: false, ..content });
        let event = Event { test: true, ..Event::new(uid, None, content) };
        let job = DueDelivery::new(&event, webhook.number);
        if self.earlier_id().is_some() && events::data((&mut tx).into(), uid).await?.is_some() {
            return Ok(job.id);
        }
        let (mut event_rows, mut waiting) = (events::rows(), rows::waiting_rows());
        event_rows.push(events::row(&event, None, None, self.cipher.sealer().as_ref()));
        rows::enqueue(&mut waiting, &mut effects, &job, false);
        event_rows.insert(&mut tx).await?;
        waiting.insert(&mut tx).await?;
        self.audit(&mut tx, Deed::to_webhook("webhook.tested", webhook)).await?;
        self.commit(tx, effects).await.map(|()| job.id)
    }
}
