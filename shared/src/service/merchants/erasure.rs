//! Erasing a merchant: hiding at once all that it has, and starting the job that deletes it.

use crate::store::history::tombstones::{self, Erased};
use uuid::Uuid;

use super::erasure_job::Erase;
use crate::base::id;
use crate::domain::access::audit::Deed;
use crate::service::handle::Store;
use crate::service::jobs::task;
use crate::store::access::{idempotency, keys, sessions};
use crate::store::health::outages;
use crate::store::merchants;
use crate::store::merchants::erasure::{self, Erasure};
use crate::store::publish::outbox;
use crate::store::sql::{Lock, Result};
use crate::store::{events, jobs, state, webhooks};

impl Store {
    /// One transaction takes away the merchant's keys and webhooks and hides the rest, which a job then deletes.
    /// False if there is nothing of such a merchant.
    pub async fn erase_merchant(&self, merchant_id: &str) -> Result<bool> {
        let (mut tx, mut effects) = self.begin().await?;
        tx.lock(Lock::Outbox).await?;
        let version = state::next_config_version(&mut tx).await?;
        let begun = erasure::ends((&mut tx).into()).await?.remove(merchant_id);
        let last = events::last_of_merchant(&mut tx, merchant_id).await?;
        let rejected =
            outbox::rejected_of_merchant(&mut tx, merchant_id, begun.unwrap_or_default(), Uuid::max()).await?;
        let found = [
            merchants::delete(&mut tx, merchant_id).await?,
            // A portal link rests on the platform's key, so it would outlive the merchant's own.
            sessions::delete_of_merchant(&mut tx, merchant_id).await?,
            outbox::delete_of_merchant(&mut tx, merchant_id).await?,
            last > begun,
            !rejected.is_empty(),
        ];
        if !found.contains(&true) {
            return Ok(begun.is_some());
        }
        keys::delete_of_merchant(&mut tx, merchant_id).await?;
        idempotency::delete_of_merchant(&mut tx, merchant_id).await?;
        jobs::end_all_of(&mut tx, merchant_id).await?;
        let mut webhook_numbers = Vec::new();
        for (number, was_in_use) in webhooks::disown(&mut tx, merchant_id, version).await? {
            webhook_numbers.push(number);
            // A deleted one's lane has been woken already, and a merchant may have any number of those.
            if was_in_use {
                webhooks::blank(&mut tx, &self.cipher, &[number], effects.now).await?;
                outages::forget(&mut tx, &[number]).await?;
                effects.changed(number);
            }
        }
        let uid = id::after(last.into_iter().chain(begun).chain(rejected).max(), self.clock.now());
        let erasure = Erasure { uid, merchant_id: merchant_id.to_owned(), last_event_uid: uid, webhook_numbers };
        erasure::insert(&mut tx, &erasure).await?;
        tombstones::add(&mut tx, Erased::Merchant(merchant_id), uid).await?;
        // As the target alone, so that a new merchant with the same id does not see it.
        self.audit(&mut tx, Deed::new("merchant.erased", None, Some(merchant_id))).await?;
        // No merchant has this owner, so a new one with the same id does not wait for the erasure.
        task::start(&mut tx, uid, &format!("\n{merchant_id}"), &Erase::default()).await?;
        self.commit(tx, effects).await?;
        self.alias_cache.clear();
        Ok(true)
    }
}
