//! Webhooks. A deleted one keeps its row, without secrets, so that its log stays readable.

use serde_json::json;
use uuid::Uuid;

use super::effects::Effects;
use super::sql::{Query, Result, Row, Rows, StoreError, Tx, Value};
use super::{Store, merchants, state};
use crate::id;
use crate::key::Scope;
use crate::page::{Page, Paging};
use crate::webhook::{Secrets, Settings, Webhook, WebhookStatus};

const SELECT: &str = "SELECT w.*,
    (SELECT first_failure_at FROM webhook_health WHERE webhook_number = w.number AND failing) AS failing_since
    FROM webhooks w WHERE";
const LISTED: &str = "w.status <> 'deleted' AND NOT w.hidden";
const COLUMNS: &str = "number, id, merchant_id, version, status, hidden, provider, url, events, filter, ordered, \
    retry_schedule, timeout_ms, max_concurrency, rate_limit, description, disabled_reason, secrets";

/// Has the webhook's dispatcher drop what it has read ahead and look again.
pub(super) async fn touch(tx: &mut Tx, number: i64, effects: &mut Effects) -> Result<()> {
    let version = state::next_config_version(tx).await?;
    tx.query("UPDATE webhooks SET version = $1 WHERE number = $2").bind(version).bind(number).execute(tx).await?;
    effects.changed(number);
    Ok(())
}

impl Store {
    /// Finds deleted ones too.
    pub async fn webhook(&self, scope: &Scope, id: Uuid) -> Result<Option<Webhook>> {
        Ok(self.by_id(scope, id).map(&self.db, |row| self.read_webhook(row)).await?.pop())
    }

    pub async fn webhooks(&self, scope: &Scope, paging: Paging) -> Result<Page<Webhook>> {
        let query = self
            .db
            .query(SELECT)
            .push(LISTED)
            .and("w.merchant_id =", scope.merchant_id())
            .and("w.id <", paging.before());
        let query = query.push(&format!("ORDER BY w.id DESC LIMIT {}", paging.rows()));
        Ok(paging.page(query.map(&self.db, |row| self.read_webhook(row)).await?, |webhook| webhook.id))
    }

    /// Finds deleted ones too, in no order.
    pub async fn webhooks_by_id(&self, scope: &Scope, ids: impl IntoIterator<Item = Uuid>) -> Result<Vec<Webhook>> {
        let query = self.db.query(SELECT).one_of("w.id", ids).within(scope, "w.merchant_id");
        query.map(&self.db, |row| self.read_webhook(row)).await
    }

    /// A merchant's webhooks that speak one protocol, hidden ones too, oldest first.
    pub async fn webhooks_of_provider(&self, merchant_id: &str, provider: &str) -> Result<Vec<Webhook>> {
        let query = self.db.query(SELECT).push("w.merchant_id = $1 AND w.provider = $2 AND w.status <> 'deleted'");
        let mut webhooks = query.bind(merchant_id).bind(provider).map(&self.db, |row| self.read_webhook(row)).await?;
        webhooks.sort_by_key(|webhook| webhook.number);
        Ok(webhooks)
    }

    /// Those that have been failing longest.
    pub async fn failing_webhooks(&self, scope: &Scope, limit: usize) -> Result<Vec<Webhook>> {
        let query =
            self.db.query("SELECT webhook_number FROM webhook_health WHERE failing").within(scope, "merchant_id");
        let query = query.push(&format!("ORDER BY first_failure_at LIMIT {limit}"));
        let numbers: Vec<i64> = query.map(&self.db, |row| row.get("webhook_number")).await?;
        let mut webhooks = self.webhooks_by_number(numbers).await?;
        webhooks.retain(|webhook| !webhook.deleted && !webhook.settings.hidden);
        webhooks.sort_by_key(|webhook| webhook.failing_since);
        Ok(webhooks)
    }

    /// One that cannot be read is logged and left out, so that it holds up no other.
    pub(super) async fn webhooks_by_number(&self, numbers: Vec<i64>) -> Result<Vec<Webhook>> {
        let rows = self.db.query(SELECT).one_of("w.number", numbers).all(&self.db).await?;
        let read = |row| self.read_webhook(row).inspect_err(|error| tracing::error!(%error, "a webhook is unreadable"));
        Ok(rows.iter().flat_map(read).collect())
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
        let others =
            tx.query("SELECT provider FROM webhooks w WHERE merchant_id = $1 AND").push(LISTED).bind(merchant_id);
        admit(&others.map(&mut tx, |row| row.get("provider")).await?)?;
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
        self.save(&mut tx, &webhook).await?;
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
            let restart = tx.query("UPDATE webhook_health SET first_failure_at = $1 WHERE webhook_number = $2");
            restart.bind(self.clock.now()).bind(webhook.number).execute(&mut tx).await?;
            webhook.failing_since = webhook.failing_since.map(|_| self.clock.now());
        }
        // Resumed at once, it would send its backlog before that is put in order.
        let resumes_in_order = after.ordered && !before.ordered && before.status != WebhookStatus::Active;
        let status = if resumes_in_order { before.status } else { after.status };
        self.finish_change(tx, &Webhook { settings: Settings { status, ..after.clone() }, ..webhook.clone() }).await?;
        if after.ordered != before.ordered {
            self.reorder_backlog(webhook.number, after.ordered).await?;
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
        tx.query("DELETE FROM webhook_health WHERE webhook_number = $1").bind(webhook.number).execute(&mut tx).await?;
        self.finish_change(tx, &webhook).await?;
        if let Err(error) = self.cancel_some(webhook.number).await {
            tracing::warn!(%error, "left a deleted webhook's deliveries for its dispatcher to cancel");
        }
        Ok(true)
    }

    async fn begin_change(&self, scope: &Scope, id: Uuid) -> Result<Option<(Tx, Webhook)>> {
        let mut tx = self.db.write().await?;
        let version = state::next_config_version(&mut tx).await?;
        let found = self.by_id(scope, id).map(&mut tx, |row| self.read_webhook(row)).await?.pop();
        Ok(found.filter(|webhook| !webhook.deleted).map(|webhook| (tx, Webhook { version, ..webhook })))
    }

    async fn finish_change(&self, mut tx: Tx, webhook: &Webhook) -> Result<()> {
        self.save(&mut tx, webhook).await?;
        let mut effects = Effects::at(self.clock.now());
        effects.changed(webhook.number);
        self.commit(tx, effects).await
    }

    fn by_id(&self, scope: &Scope, id: Uuid) -> Query {
        self.db.query(SELECT).push("w.id = $1").bind(id).within(scope, "w.merchant_id")
    }

    async fn save(&self, tx: &mut Tx, webhook: &Webhook) -> Result<()> {
        let settings = &webhook.settings;
        let secrets = self.cipher.seal(json!(settings.secrets).to_string().as_bytes(), webhook.id.as_bytes());
        let row: [Value; 18] = [
            webhook.number.into(),
            webhook.id.into(),
            webhook.merchant_id.as_str().into(),
            webhook.version.into(),
            if webhook.deleted { "deleted" } else { settings.status.as_str() }.into(),
            settings.hidden.into(),
            settings.provider.as_str().into(),
            settings.url.as_str().into(),
            json!(settings.events).to_string().into(),
            settings.filter.as_deref().into(),
            settings.ordered.into(),
            settings.retry_schedule.as_ref().map(|waits| json!(waits).to_string()).into(),
            settings.timeout_ms.into(),
            settings.max_concurrency.into(),
            settings.rate_limit.into(),
            settings.description.as_deref().into(),
            settings.disabled_reason.as_deref().into(),
            secrets.into(),
        ];
        let changing = COLUMNS.split(", ").skip(3).map(|column| format!("{column} = excluded.{column}"));
        let replace = format!("(number) DO UPDATE SET {}", changing.collect::<Vec<_>>().join(", "));
        let mut rows = Rows::new("webhooks", COLUMNS).on_conflict(&replace);
        rows.push(row);
        rows.insert(tx).await
    }

    fn read_webhook(&self, row: &Row) -> Result<Webhook> {
        let id: Uuid = row.get("id")?;
        let secrets =
            self.cipher.open(row.get("secrets")?, id.as_bytes()).and_then(|json| serde_json::from_slice(&json).ok());
        let deleted = row.get::<&str>("status")? == "deleted";
        let settings = Settings {
            url: row.get("url")?,
            events: row.json("events")?,
            provider: row.get("provider")?,
            status: if deleted { WebhookStatus::Disabled } else { row.name("status")? },
            disabled_reason: row.get("disabled_reason")?,
            hidden: row.get("hidden")?,
            filter: row.get("filter")?,
            ordered: row.get("ordered")?,
            retry_schedule: row.json("retry_schedule")?,
            timeout_ms: row.optional_number("timeout_ms")?,
            max_concurrency: row.number("max_concurrency")?,
            rate_limit: row.optional_number("rate_limit")?,
            description: row.get("description")?,
            secrets: secrets.ok_or_else(|| StoreError::Unreadable(format!("the secrets of webhook {id}")))?,
        };
        let (number, version, merchant_id) = (row.get("number")?, row.get("version")?, row.get("merchant_id")?);
        Ok(Webhook {
            id,
            number,
            version,
            merchant_id,
            deleted,
            failing_since: row.optional_time("failing_since")?,
            settings,
        })
    }
}
