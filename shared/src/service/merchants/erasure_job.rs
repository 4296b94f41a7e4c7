//! Deleting what an erased merchant left, which nobody can read any more.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::crypto::Cipher;
use crate::store::history::links::Link;

use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::service::jobs::task::{Flow, Task};
use crate::store::access::audit;
use crate::store::health::{self, outages};
use crate::store::history::removal;
use crate::store::merchants::erasure::{self, Erasure};
use crate::store::publish::outbox;
use crate::store::queue::cancel;
use crate::store::sql::{Lock, Result, Tx};
use crate::store::webhooks;

const WEBHOOKS_A_STEP: usize = 200;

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
        if let Some(numbers) =
            erasure.webhook_numbers.get(self.blanked..).and_then(|left| left.chunks(WEBHOOKS_A_STEP).next())
        {
            webhooks::blank(tx, &cipher, numbers, effects.now).await?;
            self.blanked += WEBHOOKS_A_STEP;
            return Ok(Flow::More);
        }
        if !tx.try_lock(Lock::Removal).await? {
            return Ok(Flow::GiveWay);
        }
        let mut uids = removal::next_erased_events(tx, &erasure).await?;
        if !uids.is_empty() {
            let (mut links, is_own) =
                (removal::deliveries_of(tx, &uids).await?, |link: &Link| link.merchant_id.is_empty());
            // A child keeps its event and its own deliveries.
            let of_children = removal::not_of(tx, &erasure.merchant_id, &uids).await?;
            links.retain(|link| is_own(link) || !of_children.contains(&link.event_uid));
            uids.retain(|uid| !of_children.contains(uid));
            // The dispatcher of a parent's webhook may have read these ahead.
            for number in
                BTreeSet::from_iter(links.iter().filter(|it| it.in_queue && !is_own(it)).map(|it| it.webhook_number))
            {
                webhooks::touch(tx, number, effects).await?;
            }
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
        if audit::strip_of_merchant(tx, &erasure.merchant_id, erasure.last_event_uid).await? {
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
