//! Finding, making and changing webhooks.

use uuid::Uuid;

use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::domain::access::audit::Deed;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::history::search::WebhookFilter;
use crate::domain::history::skip_reason::Subscription;
use crate::domain::queue::effects::Effects;
use crate::domain::webhooks::webhook::{Secrets, Settings, Webhook, WebhookStatus};
use crate::service::handle::Store;
use crate::service::health::outages;
use crate::service::jobs::{self, Reorder};
use crate::service::queue::cancel;
use crate::store::queue::cancel::has_live_deliveries;
use crate::store::sql::{On, Result, StoreError, Tx};
use crate::store::webhooks::{self, past_subscriptions};
use crate::store::{health, merchants, state};

impl Store {
    /// Finds deleted ones too.
    pub async fn webhook(&self, scope: &Scope, id: Uuid) -> Result<Option<Webhook>> {
        match webhooks::find(On::Pool(&self.db), &self.cipher, scope, id).await? {
            Some(webhook) if self.reaches(&webhook).await? => Ok(Some(webhook)),
            _ => Ok(None),
        }
    }

    /// A webhook that was switched to test mode stays on the live side until its live deliveries have gone.
    async fn reaches(&self, webhook: &Webhook) -> Result<bool> {
        let covered = self.mode.covers(webhook.settings.mode);
        Ok(covered && !(self.mode == Mode::Test && has_live_deliveries((&self.db).into(), webhook.number).await?))
    }

    pub async fn webhooks(&self, scope: &Scope, paging: Paging) -> Result<Page<Webhook>> {
        self.find_webhooks(scope, &WebhookFilter::default(), paging).await
    }

    pub async fn find_webhooks(&self, scope: &Scope, filter: &WebhookFilter, paging: Paging) -> Result<Page<Webhook>> {
        let _turn = self.reading(scope).await?;
        webhooks::list(&self.db, &self.cipher, scope, self.mode, filter, paging).await
    }

    /// For naming the webhooks of deliveries: finds deleted ones and those of any mode too, in no order.
    pub async fn webhooks_by_id(&self, scope: &Scope, ids: impl IntoIterator<Item = Uuid>) -> Result<Vec<Webhook>> {
        webhooks::by_ids(&self.db, &self.cipher, scope, ids.into_iter().collect()).await
    }

    /// A merchant's webhooks that speak one protocol, hidden ones too, oldest first.
    pub async fn webhooks_of_provider(&self, merchant_id: &str, provider: &str) -> Result<Vec<Webhook>> {
        let mut webhooks = webhooks::of_provider(&self.db, &self.cipher, merchant_id, provider).await?;
        webhooks.sort_by_key(|webhook| webhook.number);
        let mut reached = Vec::new();
        for webhook in webhooks {
            reached.extend(self.reaches(&webhook).await?.then_some(webhook));
        }
        Ok(reached)
    }

    /// Those that have been failing longest.
    pub async fn failing_webhooks(&self, scope: &Scope, limit: usize) -> Result<Vec<Webhook>> {
        self.failing_with(scope, None, limit).await
    }

    /// As `failing_webhooks`, those that fail with live or with test data.
    pub async fn failing_with(&self, scope: &Scope, livemode: Option<bool>, limit: usize) -> Result<Vec<Webhook>> {
        let numbers = health::longest_failing(&self.db, scope, self.mode, livemode, limit).await?;
        let mut webhooks = webhooks::by_numbers(&self.db, &self.cipher, numbers).await?;
        webhooks.retain(|webhook| !webhook.deleted && !webhook.settings.hidden);
        webhooks.sort_by_key(|webhook| webhook.failing_since);
        Ok(webhooks)
    }

    /// `admit` sees the providers of the merchant's other webhooks, while no more can be added. That of one
    /// beyond the handle's mode is empty.
    pub async fn create_webhook<E: From<StoreError>>(
        &self,
        merchant_id: &str,
        settings: Settings,
        admit: impl FnOnce(&[String]) -> Result<(), E>,
    ) -> Result<Webhook, E> {
        let mut tx = self.write().await?;
        let number = state::next_config_version(&mut tx).await?;
        if let Some(id) = self.earlier_id()
            && let Some(earlier) = webhooks::find(On::Tx(&mut tx), &self.cipher, &Scope::All, id).await?
        {
            return Ok(earlier);
        }
        let others = webhooks::providers_of_merchant(&mut tx, merchant_id).await?.into_iter();
        admit(&Vec::from_iter(
            others.map(|(provider, mode)| if self.mode.covers(mode) { provider } else { String::new() }),
        ))?;
        let (now, webhook) = (self.clock.now(), Webhook::new(self.new_id(), number, merchant_id, settings));
        merchants::admit(&mut tx, &webhook.merchant_id, now).await?;
        webhooks::save(&mut tx, &self.cipher, &webhook).await?;
        if !webhook.settings.hidden {
            let deed = Deed::to_webhook("webhook.created", &webhook).changing_settings(None, Some(&webhook.settings));
            self.audit(&mut tx, deed).await?;
        }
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
        self.note_change(&mut tx, &before, &mut webhook).await?;
        let after = &webhook.settings;
        if after.url != before.url || (after.status == WebhookStatus::Active && before.status != after.status) {
            // A fresh start: the days before it do not count toward disabling.
            health::restart(&mut tx, webhook.number, self.clock.now()).await?;
            webhooks::end_quiet(&mut tx, webhook.number).await?;
            (webhook.failing_since, webhook.quiet_until) = (webhook.failing_since.map(|_| self.clock.now()), None);
        }
        if before.mode == Mode::Test && after.mode != Mode::Test {
            // What test data has shown does not count against live data.
            health::forget(&mut tx, vec![webhook.number]).await?;
            health::outages::forget(&mut tx, &[webhook.number]).await?;
            webhooks::end_quiet(&mut tx, webhook.number).await?;
            (webhook.failing_since, webhook.quiet_until) = (None, None);
        }
        if after.status == WebhookStatus::Disabled && before.status != after.status {
            outages::note_disabling(&mut tx, webhook.number, self.clock.now()).await?;
        }
        let reordering = (after.ordered != before.ordered).then(|| id::new(self.clock.now()));
        if let Some(job) = reordering {
            let task = Reorder::begin(&mut tx, webhook.number, after.ordered).await?;
            jobs::start(&mut tx, job, &Reorder::owner(webhook.number), &task).await?;
        }
        self.finish_change(tx, &webhook).await?;
        if let Some(job) = reordering
            && let Err(error) = jobs::see_through(self, &Reorder::owner(webhook.number), job).await
        {
            tracing::warn!(%error, "left a webhook's backlog to be put in order in the background");
        }
        Ok(Some(webhook))
    }

    /// False if there is no such webhook. Its dispatcher cancels what is left of a long backlog.
    pub async fn delete_webhook(&self, scope: &Scope, id: Uuid) -> Result<bool> {
        let Some((mut tx, mut webhook)) = self.begin_change(scope, id).await? else { return Ok(false) };
        let deed = Deed::to_webhook("webhook.deleted", &webhook).changing_settings(Some(&webhook.settings), None);
        self.audit(&mut tx, deed).await?;
        (webhook.deleted, webhook.settings.external_id) = (true, None);
        (webhook.settings.secrets, webhook.updated_at) = (Secrets::default(), Some(self.clock.now()));
        health::forget(&mut tx, vec![webhook.number]).await?;
        health::outages::forget(&mut tx, &[webhook.number]).await?;
        self.finish_change(tx, &webhook).await?;
        if let Err(error) = cancel::some_of_deleted(self, webhook.number).await {
            tracing::warn!(%error, "left a deleted webhook's deliveries for its dispatcher to cancel");
        }
        Ok(true)
    }

    pub(crate) async fn note_change(&self, tx: &mut Tx, before: &Settings, webhook: &mut Webhook) -> Result<()> {
        let after = &webhook.settings;
        if Subscription::of(before) != Subscription::of(after) {
            past_subscriptions::keep(tx, webhook.number, self.clock.now()).await?;
        }
        let mut deed = Deed::to_webhook("webhook.updated", webhook).changing_settings(Some(before), Some(after));
        if before.mode != after.mode {
            // It tells of both sides.
            deed.mode = Mode::Both;
        }
        if !deed.changes.is_empty() {
            webhook.updated_at = Some(self.clock.now());
            self.audit(tx, deed).await?;
        }
        if before.secrets.secret != after.secrets.secret || before.secrets.old().count() > after.secrets.old().count() {
            webhook.updated_at = Some(self.clock.now());
            self.audit(tx, Deed::to_webhook("secret.rotated", webhook)).await?;
        }
        Ok(())
    }

    pub(crate) async fn begin_change(&self, scope: &Scope, id: Uuid) -> Result<Option<(Tx, Webhook)>> {
        if self.mode != Mode::Both && self.webhook(scope, id).await?.is_none() {
            return Ok(None);
        }
        let mut tx = self.write().await?;
        let version = state::next_config_version(&mut tx).await?;
        let found = webhooks::find(On::Tx(&mut tx), &self.cipher, scope, id).await?;
        Ok(found
            .filter(|webhook| !webhook.deleted && self.mode.covers(webhook.settings.mode))
            .map(|webhook| (tx, Webhook { version, ..webhook })))
    }

    pub(crate) async fn finish_change(&self, mut tx: Tx, webhook: &Webhook) -> Result<()> {
        webhooks::save(&mut tx, &self.cipher, webhook).await?;
        let mut effects = Effects::at(self.clock.now());
        effects.changed(webhook.number);
        self.commit(tx, effects).await
    }
}
