//! Erasing a merchant. One transaction takes away its keys and webhooks and notes the rest, which then goes in steps.

use super::context::Context;
use super::handle::Store;
use crate::base::id;
use crate::store::config::erasures::{self, Erasure};
use crate::store::config::{health, keys, merchants, passes, state, webhooks};
use crate::store::log::{events, removal};
use crate::store::queue::{cancel, outbox};
use crate::store::sql::{Lock, Result};

impl Store {
    /// False if there is no such merchant, and none is being erased.
    pub async fn erase_merchant(&self, merchant_id: &str) -> Result<bool> {
        let (mut tx, mut effects) = self.begin().await?;
        let version = state::next_config_version(&mut tx).await?;
        let last = events::last_of_merchant(&mut tx, merchant_id).await?;
        if !merchants::delete(&mut tx, merchant_id).await? {
            let begun = erasures::is_under_way(&mut tx, merchant_id).await?;
            if begun || last.is_none() {
                return Ok(begun);
            }
        }
        keys::delete_of_merchant(&mut tx, merchant_id).await?;
        // A portal link rests on the platform's key, so it would outlive the merchant's own.
        passes::delete_of_merchant(&mut tx, merchant_id).await?;
        let webhook_numbers = webhooks::numbers_of_merchant(&mut tx, merchant_id).await?;
        for &number in &webhook_numbers {
            webhooks::blank(&mut tx, &self.cipher, number, id::new(effects.now), version).await?;
            effects.changed(number);
        }
        let (uid, merchant_id) = (id::new(effects.now), merchant_id.to_owned());
        let erasure = Erasure { uid, merchant_id, last_event_uid: last.unwrap_or_default(), webhook_numbers };
        erasures::insert(&mut tx, &erasure).await?;
        self.commit(tx, effects).await.map(|()| true)
    }
}

/// One step of the oldest erasure. True if more may be waiting.
pub async fn step(context: &Context) -> Result<bool> {
    let Some(erasure) = erasures::oldest(&context.db).await? else { return Ok(false) };
    let (mut tx, mut effects) = context.begin().await?;
    if !tx.try_lock(Lock::Removal).await? {
        return Ok(false);
    }
    let uids = removal::next_erased_events(&mut tx, &erasure).await?;
    if uids.is_empty() {
        // Only now, since an attempt that was in flight may have written a webhook's health.
        health::forget(&mut tx, erasure.webhook_numbers).await?;
        outbox::delete_rejected_of_merchant(&mut tx, &erasure.merchant_id).await?;
        erasures::delete(&mut tx, erasure.uid).await?;
        tx.commit().await?;
        tracing::info!(merchant_id = erasure.merchant_id, "erased a merchant");
        return Ok(true);
    }
    let links = removal::deliveries_of(&mut tx, &uids).await?;
    // Cancelling keeps the backlog's count true.
    let waiting = links.iter().filter(|link| link.in_queue).map(|link| link.id).collect();
    cancel::cancel(&mut tx, waiting, &mut effects).await?;
    if removal::remove_events(&mut tx, &uids, &links).await? {
        context.commit(tx, effects).await?;
    }
    Ok(true)
}
