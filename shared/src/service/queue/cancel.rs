//! Cancelling deliveries.

use uuid::Uuid;

use crate::domain::access::audit::Deed;
use crate::domain::access::mode::Mode;
use crate::domain::history::delivery::Delivery;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::store::queue::cancel::{cancel, some_of_webhook};
use crate::store::sql::{Result, despite_races};
use crate::store::webhooks;

impl Store {
    /// False if it had finished. A request already in flight is not recalled, and its attempt is still logged.
    pub async fn cancel_delivery(&self, delivery: &Delivery) -> Result<bool> {
        despite_races(|| async {
            let (mut tx, mut effects) = self.begin().await?;
            if cancel(&mut tx, vec![delivery.id], &mut effects).await? == 0 {
                return Ok(false);
            }
            webhooks::touch(&mut tx, delivery.webhook_number, &mut effects).await?;
            let deed = Deed::new("delivery.cancelled", Some(&delivery.merchant_id), Some(delivery.id));
            self.audit(&mut tx, deed.in_mode(Mode::of(delivery.livemode))).await?;
            self.commit(tx, effects).await.map(|()| true)
        })
        .await
    }
}

/// Cancels part of a deleted webhook's backlog. False if there was none.
pub async fn some_of_deleted(context: &Context, webhook_number: i64) -> Result<bool> {
    let ids = some_of_webhook(&context.db, webhook_number).await?;
    if ids.is_empty() {
        return Ok(false);
    }
    unsendable(context, ids).await.map(|()| true)
}

/// For deliveries that no dispatcher would send, so none needs telling.
pub async fn unsendable(context: &Context, ids: Vec<Uuid>) -> Result<()> {
    let (mut tx, mut effects) = context.begin().await?;
    cancel(&mut tx, ids, &mut effects).await?;
    context.commit(tx, effects).await
}
