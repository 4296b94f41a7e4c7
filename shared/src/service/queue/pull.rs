//! Handing deliveries out to polls, and recording their answers. Any node may do either: receipts fence them.

use std::collections::{BTreeMap, HashMap};

use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::health::failing::HealthPolicy;
use crate::domain::queue::sending::{DueDelivery, Outcome, Receipt};
use crate::domain::webhooks::webhook::Webhook;
use crate::service::handle::Store;
use crate::store::queue::due::LaneRead;
use crate::store::queue::receipts;
use crate::store::sql::{Result, despite_races};
use crate::store::{state, webhooks};

/// A read may find only what waits for its turn, which it then parks.
const MOST_READS: usize = 8;

impl Store {
    /// Some that are due and not handed out. None if the webhook has changed.
    pub async fn due_for_poll(&self, webhook: &Webhook, most: usize) -> Result<Vec<DueDelivery>> {
        for _ in 0..MOST_READS {
            let _turn = self.budgets.read(&webhook.merchant_id).await?;
            let unanswered = receipts::unanswered((&self.db).into(), webhook.number).await?;
            let room = (webhook.settings.max_concurrency as usize).saturating_sub(unanswered.len()).min(most);
            // Or a script would skip what the pause is there to hold.
            if room == 0 || state::paused_since(&self.db).await?.is_some() {
                break;
            }
            let (lanes, held) =
                (vec![(webhook.number, Some(webhook.version))], unanswered.iter().map(|it| it.0).collect());
            let limit = if room <= 8 && !webhook.settings.ordered { 8 } else { 128 };
            let read = LaneRead { lanes, floors: HashMap::new(), held, limit, with_data: true };
            match self.find_work(read, true).await?.remove(&webhook.number).filter(|it| it.version == webhook.version) {
                Some(work) if work.jobs.is_empty() && work.more => {}
                work => return Ok(work.into_iter().flat_map(|work| work.jobs).take(room).collect()),
            }
        }
        Ok(Vec::new())
    }

    /// Gives the ids of those that it could store: another poll or a change may have come first.
    pub async fn hand_out(&self, webhook: &Webhook, mut wanted: Vec<Receipt>) -> Result<Vec<Uuid>> {
        let mut tx = self.write().await?;
        tx.lock_orders([webhook.number].into()).await?;
        let unanswered = receipts::unanswered((&mut tx).into(), webhook.number).await?;
        let waiting =
            receipts::still_waiting(&mut tx, webhook, wanted.iter().map(|it| it.delivery.id).collect()).await?;
        wanted.retain(|Receipt { delivery, .. }| {
            // A retry can put an earlier delivery before one of its key that is on its way.
            let line = receipts::line_of(delivery, webhook);
            waiting.get(&delivery.id) == Some(&delivery.attempts)
                && unanswered.iter().all(|(id, other)| *id != delivery.id && (line.is_none() || *other != line))
        });
        wanted.truncate((webhook.settings.max_concurrency as usize).saturating_sub(unanswered.len()));
        let ids = wanted.iter().map(|receipt| receipt.id).collect();
        receipts::insert(&mut tx, webhook, wanted).await?;
        tx.commit().await.map(|()| ids)
    }

    pub async fn receipts(&self, webhook: &Webhook, ids: &[Uuid]) -> Result<Vec<Receipt>> {
        receipts::find(&self.db, webhook, ids).await
    }

    /// Deletes the receipts, and gives those that were still there. Records the outcomes of those, and any that need none.
    pub async fn record_pulled(
        &self,
        webhook_number: i64,
        receipt_ids: &[Uuid],
        outcomes: &[(Option<Uuid>, Outcome)],
        policy: HealthPolicy,
    ) -> Result<Vec<Uuid>> {
        despite_races(|| async {
            let (mut tx, effects) = self.begin().await?;
            let taken = receipts::take(&mut tx, webhook_number, receipt_ids.to_vec()).await?;
            let own = outcomes.iter().filter(|(receipt, _)| receipt.is_none_or(|id| taken.contains(&id)));
            let own = Vec::from_iter(own.map(|(_, outcome)| outcome.clone()));
            self.commit_outcomes(tx, effects, &own, policy).await?;
            self.metrics.count_attempts(&own);
            Ok(taken)
        })
        .await
    }

    /// Some whose time is up, by their webhook's number. That is there too, unless it is gone.
    pub async fn expired_receipts(&self) -> Result<BTreeMap<i64, (Option<Webhook>, Vec<Uuid>)>> {
        let mut expired = BTreeMap::<i64, (Option<Webhook>, Vec<Uuid>)>::new();
        for (number, id) in receipts::expired(&self.db, self.clock.now()).await? {
            expired.entry(number).or_default().1.push(id);
        }
        if !expired.is_empty() {
            for webhook in webhooks::by_numbers(&self.db, &self.cipher, expired.keys().copied().collect()).await? {
                let found = expired.entry(webhook.number).or_default();
                found.0 = Some(webhook);
            }
        }
        Ok(expired)
    }

    /// Of webhooks by number and version, those that a poll should look at again.
    pub async fn pulled_with_news(&self, webhooks: &[(i64, i64)]) -> Result<Vec<i64>> {
        receipts::with_news(&self.db, webhooks, self.clock.now()).await
    }

    pub async fn keep_temporary(&self, webhook: &Webhook, until: Time) -> Result<()> {
        let _turn = self.budgets.change(&webhook.merchant_id).await?;
        receipts::put_off_expiry(&self.db, webhook.number, until).await
    }

    /// Deletes some temporary webhooks that nobody polls. True if there were any.
    pub(crate) async fn delete_abandoned_webhooks(&self) -> Result<bool> {
        let ids = receipts::abandoned_webhooks(&self.db, self.clock.now()).await?;
        let mut has_deleted = false;
        for id in ids {
            has_deleted |= self.delete_webhook(&Scope::All, id).await?;
        }
        Ok(has_deleted)
    }
}
