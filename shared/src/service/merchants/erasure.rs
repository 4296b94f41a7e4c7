//! Erasing a merchant: hiding all that it has at once, and the job that then deletes it.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::crypto::Cipher;
use crate::base::id;
use crate::domain::access::audit::Deed;
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::service::jobs::task::{self, Flow, Task};
use crate::store::access::{audit, idempotency, keys, sessions};
use crate::store::health::{self, outages};
use crate::store::history::removal;
use crate::store::merchants::erasure::{self, Erasure};
use crate::store::merchants::{self};
use crate::store::publish::outbox;
use crate::store::queue::cancel;
use crate::store::sql::{Lock, Result, Tx};
use crate::store::{events, jobs, state, webhooks};

const WEBHOOKS_A_STEP: usize = 200;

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
                webhooks::blank(&mut tx, &self.cipher, number, id::new(effects.now)).await?;
                outages::forget(&mut tx, &[number]).await?;
                effects.changed(number);
            }
        }
        last.into_iter().chain(begun).chain(rejected).for_each(id::follow);
        let uid = id::new(self.clock.now());
        let erasure = Erasure { uid, merchant_id: merchant_id.to_owned(), last_event_uid: uid, webhook_numbers };
        erasure::insert(&mut tx, &erasure).await?;
        // The merchant's id is among what is erased.
        self.audit(&mut tx, Deed::new("merchant.erased", None, Some(uid))).await?;
        // No merchant has this owner, so a new one with the same id does not wait for the erasure.
        task::start(&mut tx, uid, &format!("\n{merchant_id}"), &Erase::default()).await?;
        self.commit(tx, effects).await?;
        self.alias_cache.clear();
        Ok(true)
    }
}

/// What is left is most of its progress. The job has the id of its row in `merchant_erasures`.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Erase {
    /// How many of its webhooks are known to have had their ids replaced.
    blanked: usize,
}

impl Task for Erase {
    const KIND: &str = "erase";
    type Prepared = Option<(Erasure, Cipher)>;

    async fn prepare(&mut self, context: &Context, id: Uuid) -> Result<Self::Prepared> {
        context.scrub_soon();
        Ok(erasure::find(&context.db, id).await?.map(|erasure| (erasure, context.cipher.clone())))
    }

    async fn apply(&mut self, erasure: Self::Prepared, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let Some((erasure, cipher)) = erasure else { return Ok(Flow::Finished) };
        if self.blanked < erasure.webhook_numbers.len() {
            for &number in erasure.webhook_numbers.iter().skip(self.blanked).take(WEBHOOKS_A_STEP) {
                webhooks::blank(tx, &cipher, number, id::new(effects.now)).await?;
            }
            self.blanked += WEBHOOKS_A_STEP;
            return Ok(Flow::More);
        }
        if !tx.try_lock(Lock::Removal).await? {
            return Ok(Flow::GiveWay);
        }
        let uids = removal::next_erased_events(tx, &erasure).await?;
        if !uids.is_empty() {
            let links = removal::deliveries_of(tx, &uids).await?;
            // Cancelling keeps the backlog's count true.
            cancel::cancel(tx, links.iter().filter(|link| link.in_queue).map(|link| link.id).collect(), effects)
                .await?;
            return Ok(if removal::remove_events(tx, &uids, &links).await? { Flow::More } else { Flow::GiveWay });
        }
        let rejected =
            outbox::rejected_of_merchant(tx, &erasure.merchant_id, Uuid::nil(), erasure.last_event_uid).await?;
        if !rejected.is_empty() {
            return outbox::delete_rejected(tx, rejected).await.map(|()| Flow::More);
        }
        if audit::delete_of_merchant(tx, &erasure.merchant_id, erasure.last_event_uid).await? {
            return Ok(Flow::More);
        }
        // Only now, since an attempt that was in flight may have written a webhook's health.
        outages::forget(tx, &erasure.webhook_numbers).await?;
        health::forget(tx, erasure.webhook_numbers).await?;
        erasure::delete(tx, erasure.uid).await?;
        tracing::info!(merchant_id = erasure.merchant_id, "erased a merchant");
        Ok(Flow::Finished)
    }
}
