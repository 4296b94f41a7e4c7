//! Finding, making and changing webhooks.

use uuid::Uuid;

use super::handle::Store;
use super::{cancel, ordering};
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::domain::effects::Effects;
use crate::domain::key::Scope;
use crate::domain::webhook::{Secrets, Settings, Webhook, WebhookStatus};
use crate::store::config::{health, merchants, state, webhooks};
use crate::store::sql::{On, Result, StoreError, Tx};

impl Store {
    /// Finds deleted ones too.
    pub async fn webhook(&self, scope: &Scope, id: Uuid) -> Result<Option<Webhook>> {
        webhooks::find(On::Pool(&self.db), &self.cipher, scope, id).await
    }

    pub async fn webhooks(&self, scope: &Scope, paging: Paging) -> Result<Page<Webhook>> {
        webhooks::list(&self.db, &self.cipher, scope, paging).await
    }

    /// Finds deleted ones too, in no order.
    pub async fn webhooks_by_id(&self, scope: &Scope, ids: impl IntoIterator<Item = Uuid>) -> Result<Vec<Webhook>> {
        webhooks::by_ids(&self.db, &self.cipher, scope, ids.into_iter().collect()).await
    }

    /// A merchant's webhooks that speak one protocol, hidden ones too, oldest first.
    pub async fn webhooks_of_provider(&self, merchant_id: &str, provider: &str) -> Result<Vec<Webhook>> {
        let mut webhooks = webhooks::of_provider(&self.db, &self.cipher, merchant_id, provider).await?;
        webhooks.sort_by_key(|webhook| webhook.number);
        Ok(webhooks)
    }

    /// Those that have been failing longest.
    pub async fn failing_webhooks(&self, scope: &Scope, limit: usize) -> Result<Vec<Webhook>> {
        let numbers = health::longest_failing(&self.db, scope, limit).await?;
        let mut webhooks = webhooks::by_numbers(&self.db, &self.cipher, numbers).await?;
        webhooks.retain(|webhook| !webhook.deleted && !webhook.settings.hidden);
        webhooks.sort_by_key(|webhook| webhook.failing_since);
        Ok(webhooks)
    }

    /// `admit` sees the providers of the merchant's other webhooks, while no more can be added.
    pub async fn create_webhook<E: From<StoreError>>(
        &self,
        merchant_id: &str,
        settings: Settings,
        admit: impl FnOnce(&[String]) -> Result<(), E>,
    ) -> Result<Webhook, E> {
        let mut tx = self.db.write().await?;
        let number = state::next_config_version(&mut tx).await?;
        admit(&webhooks::providers_of_merchant(&mut tx, merchant_id).await?)?;
        let now = self.clock.now();
        let merchant_id = merchant_id.to_owned();
        let webhook = Webhook {
            id: id::new(now),
            number,
            version: number,
            merchant_id,
            deleted: false,
            failing_since: None,
            settings,
        };
        merchants::first_use([webhook.merchant_id.as_str()], now).insert(&mut tx).await?;
        webhooks::save(&mut tx, &self.cipher, &webhook).await?;
        tx.commit().await?;
        Ok(webhook)
    }

    /// `change` sees the webhook as it is, while nothing else can change it. `None` if there is no such webhook.
    pub async fn update_webhook<E: From<StoreError>>(
        &self,
        scope: &Scope,
        id: Uuid,
        change: impl FnOnce(&mut Settings) -> Result<(), E>,
    ) -> Result<Option<Webhook>, E> {
        let Some((mut tx, mut webhook)) = self.begin_change(scope, id).await? else { return Ok(None) };
        let before = webhook.settings.clone();
        change(&mut webhook.settings)?;
        let after = &webhook.settings;
        if after.url != before.url || (after.status == WebhookStatus::Active && before.status != after.status) {
            // A fresh start: the days before it do not count toward disabling.
            health::restart(&mut tx, webhook.number, self.clock.now()).await?;
            webhook.failing_since = webhook.failing_since.map(|_| self.clock.now());
        }
        // Resumed at once, it would send its backlog before that is put in order.
        let resumes_in_order = after.ordered && !before.ordered && before.status != WebhookStatus::Active;
        let status = if resumes_in_order { before.status } else { after.status };
        self.finish_change(tx, &Webhook { settings: Settings { status, ..after.clone() }, ..webhook.clone() }).await?;
        if after.ordered != before.ordered {
            ordering::reorder_backlog(self, webhook.number, after.ordered).await?;
        }
        if status != after.status {
            let Some((tx, mut latest)) = self.begin_change(scope, id).await? else { return Ok(None) };
            latest.settings.status = after.status;
            return Ok(self.finish_change(tx, &latest).await.map(|()| Some(latest))?);
        }
        Ok(Some(webhook))
    }

    /// False if there is no such webhook. Its dispatcher cancels what is left of a long backlog.
    pub async fn delete_webhook(&self, scope: &Scope, id: Uuid) -> Result<bool> {
        let Some((mut tx, mut webhook)) = self.begin_change(scope, id).await? else { return Ok(false) };
        webhook.deleted = true;
        webhook.settings.secrets = Secrets::default();
        health::forget(&mut tx, vec![webhook.number]).await?;
        self.finish_change(tx, &webhook).await?;
        if let Err(error) = cancel::some_of_deleted(self, webhook.number).await {
            tracing::warn!(%error, "left a deleted webhook's deliveries for its dispatcher to cancel");
        }
        Ok(true)
    }

    async fn begin_change(&self, scope: &Scope, id: Uuid) -> Result<Option<(Tx, Webhook)>> {
        let mut tx = self.db.write().await?;
        let version = state::next_config_version(&mut tx).await?;
        let found = webhooks::find(On::Tx(&mut tx), &self.cipher, scope, id).await?;
        Ok(found.filter(|webhook| !webhook.deleted).map(|webhook| (tx, Webhook { version, ..webhook })))
    }

    async fn finish_change(&self, mut tx: Tx, webhook: &Webhook) -> Result<()> {
        webhooks::save(&mut tx, &self.cipher, webhook).await?;
        let mut effects = Effects::at(self.clock.now());
        effects.changed(webhook.number);
        self.commit(tx, effects).await
    }
}
