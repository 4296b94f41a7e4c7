//! Test events, which go to one webhook whatever it subscribes to.

use uuid::Uuid;

use crate::event::{Content, Event};
use crate::store::effects::Effects;
use crate::store::queue::{self, Job, Placement};
use crate::store::sql::Result;
use crate::store::{Store, events, webhooks};
use crate::webhook::Webhook;

impl Store {
    /// Queues one attempt, ahead of the webhook's backlog and even if it is paused. Gives the delivery's id.
    pub async fn publish_test(&self, webhook: &Webhook, content: Content) -> Result<Uuid> {
        let (mut tx, mut effects) = (self.db.write().await?, Effects::at(self.clock.now()));
        let event = Event { test: true, ..Event::new(None, Content { livemode: false, ..content }, effects.now) };
        let (job, mut event_rows, mut waiting) =
            (Job::new(&event, webhook.number), events::rows(), queue::waiting_rows());
        event_rows.push(events::row(&event, None));
        queue::enqueue(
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
