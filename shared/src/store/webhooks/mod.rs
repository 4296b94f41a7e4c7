//! Webhooks. A deleted one keeps its row, without secrets, so that its log stays readable.

pub mod api_versions;
pub mod leftovers;
pub mod past_subscriptions;
pub mod signing_keys;
pub mod subscriptions;

use std::collections::{BTreeSet, HashMap};
use std::sync::LazyLock;
use std::time::Duration;

use serde_json::json;
use uuid::Uuid;

use super::sql::{Database, On, Result, Row, Rows, StoreError, Tx, Value, own_format};
use super::{merchants, state};
use crate::base::crypto::Cipher;
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::history::search::WebhookFilter;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::Outcome;
use crate::domain::webhooks::webhook::{Secrets, Settings, Webhook, WebhookStatus};

/// How long a temporary webhook lasts after it is saved, unless it is polled.
const FIRST_POLL: Duration = Duration::from_secs(90);
const LISTED: &str = "w.status <> 'deleted' AND NOT w.unlisted";
const COLUMNS: &str = "number, id, merchant_id, version, status, unlisted, provider, url, events, filter, ordered, \
    retry_schedule, timeout_ms, max_concurrency, rate_limit, description, disabled_reason, secrets, mode, \
    external_id, metadata, updated_at, channels, api_version, transformation, transforms, include_children, expires_at";

static SELECT: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT {COLUMNS}, quiet_until, needs_format,
            (SELECT first_failure_at FROM webhook_health WHERE webhook_number = w.number AND failing) AS failing_since
         FROM webhooks w WHERE"
    )
});

/// Has the webhook's dispatcher drop what it has read ahead and look again.
pub async fn touch(tx: &mut Tx, number: i64, effects: &mut Effects) -> Result<()> {
    let version = state::next_config_version(tx).await?;
    tx.query("UPDATE webhooks SET version = $1 WHERE number = $2").bind(version).bind(number).execute(tx).await?;
    effects.changed(number);
    merchants::outdate(tx, number).await
}

/// Finds deleted ones too.
pub async fn find(on: On<'_>, cipher: &Cipher, scope: &Scope, id: Uuid) -> Result<Option<Webhook>> {
    let query = on.query(&*SELECT).push("w.id = $1 AND w.merchant_id <> ''").bind(id).within(scope, "w.merchant_id");
    Ok(query.map(on, |row| read_webhook(row, cipher)).await?.pop())
}

pub async fn list(
    db: &Database,
    cipher: &Cipher,
    scope: &Scope,
    mode: Mode,
    filter: &WebhookFilter,
    paging: Paging,
) -> Result<Page<Webhook>> {
    let mut query = db.query(&*SELECT).push(LISTED).and("w.mode =", mode.only()).and("w.id <", paging.before());
    query = query.and("w.id =", filter.id).and("w.external_id =", filter.external_id.as_deref());
    query = query
        .and("w.status =", filter.status.map(WebhookStatus::as_str))
        .and("w.provider =", filter.provider.as_deref());
    query = query.and("w.mode =", filter.mode.map(Mode::as_str));
    query = match filter.failing {
        Some(true) => query
            .push("AND")
            .push(&db.dialect().among("w.number", "(SELECT webhook_number FROM webhook_health WHERE failing)")),
        Some(false) => {
            query.push("AND NOT coalesce((SELECT failing FROM webhook_health WHERE webhook_number = w.number), FALSE)")
        }
        None => query,
    };
    if let Some(part) = &filter.url {
        let url = if filter.searches_query { "w.url".to_owned() } else { db.dialect().before_query("w.url") };
        let found = db.dialect().contains(&format!("lower({url})"), &query.param(part.to_ascii_lowercase()));
        query = query.push("AND").push(&found);
    }
    let query = query.newest_of_merchant(scope.merchant_id(), "w.id", paging.rows());
    Ok(paging.page(query.map(db, |row| read_webhook(row, cipher)).await?, |webhook| webhook.id))
}

pub async fn by_ids(db: &Database, cipher: &Cipher, scope: &Scope, ids: Vec<Uuid>) -> Result<Vec<Webhook>> {
    db.query(&*SELECT).one_of("w.id", ids).within(scope, "w.merchant_id").map(db, |row| read_webhook(row, cipher)).await
}

pub async fn of_provider(db: &Database, cipher: &Cipher, merchant_id: &str, provider: &str) -> Result<Vec<Webhook>> {
    let query = db.query(&*SELECT).push("w.merchant_id = $1 AND w.provider = $2 AND w.status <> 'deleted'");
    query.bind(merchant_id).bind(provider).map(db, |row| read_webhook(row, cipher)).await
}

/// Those that the merchants' lists show, oldest first.
pub async fn of_merchants(on: On<'_>, cipher: &Cipher, merchant_ids: &[&str]) -> Result<Vec<Webhook>> {
    let query = on.query(&*SELECT).push(LISTED).push("AND").one_of("w.merchant_id", merchant_ids.iter().copied());
    let mut webhooks = query.map(on, |row| read_webhook(row, cipher)).await?;
    webhooks.sort_by_key(|webhook| webhook.number);
    Ok(webhooks)
}

/// One that cannot be read is logged and left out, so that it holds up no other.
pub async fn by_numbers(db: &Database, cipher: &Cipher, numbers: Vec<i64>) -> Result<Vec<Webhook>> {
    let rows = db.query(&*SELECT).one_of("w.number", numbers).all(db).await?;
    let read = |row| read_webhook(row, cipher).inspect_err(|error| tracing::error!(%error, "a webhook is unreadable"));
    Ok(rows.iter().flat_map(read).collect())
}

/// The provider and mode of each webhook that the merchant's list shows.
pub async fn providers_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<Vec<(String, Mode)>> {
    let query =
        tx.query("SELECT provider, mode FROM webhooks w WHERE merchant_id = $1 AND").push(LISTED).bind(merchant_id);
    query.map(tx, |row| Ok((row.get("provider")?, row.name("mode")?))).await
}

/// Deleted ones too.
pub async fn numbers_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<Vec<i64>> {
    let query = tx.query("SELECT number FROM webhooks WHERE merchant_id = $1").bind(merchant_id);
    query.map(tx, |row| row.get("number")).await
}

/// The merchant of each of these merchants' webhooks, deleted ones too, by its number.
pub async fn owners(db: &Database, merchant_ids: &[&str]) -> Result<HashMap<i64, String>> {
    let query =
        db.query("SELECT number, merchant_id FROM webhooks WHERE").one_of("merchant_id", merchant_ids.iter().copied());
    Ok(query.map(db, |row| Ok((row.get("number")?, row.get("merchant_id")?))).await?.into_iter().collect())
}

/// Holds all but tests back until then, unless the attempt was for a URL that the webhook has since left.
pub async fn keep_quiet(tx: &mut Tx, cause: &Outcome, until: Time) -> Result<()> {
    let query = tx.query("UPDATE webhooks SET quiet_until = $1 WHERE number = $2 AND url = $3 AND quiet_until < $1");
    query.bind(until).bind(cause.job.webhook_number).bind(cause.attempt.url.as_str()).execute(tx).await.map(drop)
}

/// The webhook must get a new version too.
pub async fn end_quiet(tx: &mut Tx, number: i64) -> Result<()> {
    tx.query("UPDATE webhooks SET quiet_until = 0 WHERE number = $1").bind(number).execute(tx).await.map(drop)
}

/// Counts a job that holds its sending back, or with -1 one that has let it go.
pub async fn count_reordering(tx: &mut Tx, number: i64, change: i64) -> Result<()> {
    let query = tx.query("UPDATE webhooks SET reorderings = reorderings + $1 WHERE number = $2");
    query.bind(change).bind(number).execute(tx).await.map(drop)
}

/// The number and version of each webhook that is newer than `version`.
pub async fn changed_since(db: &Database, version: i64) -> Result<Vec<(i64, i64)>> {
    let query = db.query("SELECT number, version FROM webhooks WHERE version > $1").bind(version);
    query.map(db, |row| Ok((row.get("number")?, row.get("version")?))).await
}

/// Gives its mode, or `None` if it is not active, or has had its URL or mode changed since the attempt.
pub async fn disable(tx: &mut Tx, cause: &Outcome, reason: &str, effects: &mut Effects) -> Result<Option<Mode>> {
    touch(tx, cause.job.webhook_number, effects).await?;
    past_subscriptions::keep(tx, cause.job.webhook_number, effects.now).await?;
    let query = tx
        .query("UPDATE webhooks SET status = 'disabled', disabled_reason = $1, updated_at = $4")
        .push("WHERE number = $2 AND status = 'active' AND url = $3 AND (mode = 'test' OR $5) RETURNING mode");
    let query = query.bind(reason).bind(cause.job.webhook_number).bind(cause.attempt.url.as_str()).bind(effects.now);
    Ok(query.bind(cause.job.livemode).map(tx, |row| row.name("mode")).await?.pop())
}

/// Makes a paused webhook active. False if it is not paused.
pub async fn resume(tx: &mut Tx, number: i64, effects: &mut Effects) -> Result<bool> {
    touch(tx, number, effects).await?;
    let sql = "UPDATE webhooks SET status = 'active', quiet_until = 0, updated_at = $1 WHERE number = $2 AND status = 'paused'";
    Ok(tx.query(sql).bind(effects.now).bind(number).execute(tx).await? > 0)
}

/// Takes the merchant's webhooks from it. Gives the number of each, and whether it had yet to be deleted. The rows
/// stay: lanes and counts go by their numbers, and a new version is how a dispatcher learns to stop.
pub async fn disown(tx: &mut Tx, merchant_id: &str, version: i64) -> Result<Vec<(i64, bool)>> {
    let sql = "UPDATE webhooks SET version = CASE WHEN status = 'deleted' THEN version ELSE $1 END, status = 'deleted',
        external_id = NULL, merchant_id = '' WHERE merchant_id = $2 RETURNING number, version = $1 AS in_use";
    tx.query(sql).bind(version).bind(merchant_id).map(tx, |row| Ok((row.get("number")?, row.get("in_use")?))).await
}

/// Leaves nothing of their former merchant's in disowned rows, and gives each a new `id`.
pub async fn blank(tx: &mut Tx, cipher: &Cipher, numbers: &[i64], now: Time) -> Result<()> {
    let sql = "UPDATE webhooks SET id = $1, secrets = $2, url = '', events = '[]', filter = NULL, description = NULL,
        disabled_reason = NULL, metadata = NULL, channels = NULL, api_version = NULL, transformation = NULL,
        expires_at = NULL WHERE number = $3";
    past_subscriptions::forget(tx, numbers.iter().copied()).await?;
    for &number in numbers {
        let id = id::new(now);
        tx.query(sql).bind(id).bind(seal(cipher, &Secrets::default(), id)).bind(number).execute(tx).await?;
    }
    Ok(())
}

/// Gives every webhook no secrets, sealed with a new cipher, and pauses those that are active. Gives how many are in use.
pub async fn lose_secrets(tx: &mut Tx, cipher: &Cipher, version: i64) -> Result<usize> {
    let read = |row: &Row| Ok((row.get::<i64>("number")?, row.get::<Uuid>("id")?, row.get::<String>("status")?));
    let all = tx.query("SELECT number, id, status FROM webhooks").map(&mut *tx, read).await?;
    for (number, id, status) in &all {
        let secrets = Secrets { resumes_with_secret: Some(status == "active"), ..Secrets::default() };
        let query = tx.query("UPDATE webhooks SET secrets = $1, version = $2, status = $3 WHERE number = $4");
        let status = if status == "active" { "paused" } else { status };
        query.bind(seal(cipher, &secrets, *id)).bind(version).bind(status).bind(*number).execute(tx).await?;
        merchants::outdate(tx, *number).await?;
    }
    Ok(all.iter().filter(|(.., status)| status != "deleted").count())
}

pub async fn ordered_among(tx: &mut Tx, numbers: BTreeSet<i64>) -> Result<Vec<i64>> {
    let query = tx.query("SELECT number FROM webhooks WHERE ordered AND").one_of("number", numbers);
    query.map(tx, |row| row.get("number")).await
}

/// The merchant of each.
pub async fn merchants_of(tx: &mut Tx, numbers: BTreeSet<i64>) -> Result<HashMap<i64, String>> {
    let query = tx.query("SELECT number, merchant_id FROM webhooks WHERE").one_of("number", numbers);
    Ok(query.map(tx, |row| Ok((row.get("number")?, row.get("merchant_id")?))).await?.into_iter().collect())
}

/// Whether the merchant has more than `count`, with the deleted ones.
pub async fn has_more_than(tx: &mut Tx, merchant_id: &str, count: usize) -> Result<bool> {
    let query = tx.query(format!("SELECT number FROM webhooks WHERE merchant_id = $1 LIMIT 1 OFFSET {count}"));
    Ok(query.bind(merchant_id).optional(tx).await?.is_some())
}

fn seal(cipher: &Cipher, secrets: &Secrets, id: Uuid) -> Vec<u8> {
    cipher.seal(json!(secrets).to_string().as_bytes(), id.as_bytes())
}

pub async fn save(tx: &mut Tx, cipher: &Cipher, webhook: &Webhook) -> Result<()> {
    if webhook.needs_newer_release && !webhook.deleted {
        // What this release cannot read would be lost.
        return Err(StoreError::NeedsNewerRelease("webhook"));
    }
    save_all(tx, cipher, std::slice::from_ref(webhook)).await
}

pub async fn save_all(tx: &mut Tx, cipher: &Cipher, webhooks: &[Webhook]) -> Result<()> {
    let mut rows = Rows::new("webhooks", COLUMNS).replacing(3);
    webhooks.iter().for_each(|webhook| rows.push(row(cipher, webhook)));
    rows.insert(tx).await?;
    merchants::outdate_all(tx, webhooks.iter().map(|webhook| webhook.merchant_id.as_str())).await
}

fn row(cipher: &Cipher, webhook: &Webhook) -> [Value; 28] {
    let settings = &webhook.settings;
    let secrets = seal(cipher, &settings.secrets, webhook.id);
    [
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
        settings.mode.as_str().into(),
        settings.external_id.as_deref().into(),
        settings.metadata.as_deref().into(),
        webhook.updated_at.into(),
        Value::list(&settings.channels),
        settings.api_version.as_deref().filter(|_| !webhook.deleted).into(),
        settings.transformation.as_deref().filter(|_| !webhook.deleted).into(),
        settings.transforms.into(),
        settings.include_children.into(),
        (settings.temporary && !webhook.deleted)
            .then(|| webhook.updated_at.unwrap_or(webhook.created_at()) + FIRST_POLL)
            .into(),
    ]
}

fn read_webhook(row: &Row, cipher: &Cipher) -> Result<Webhook> {
    let id: Uuid = row.get("id")?;
    let opened = cipher.open(row.get("secrets")?, id.as_bytes()).and_then(|json| Secrets::read(&json));
    let (secrets, is_whole) = opened.ok_or_else(|| StoreError::Unreadable(format!("the secrets of webhook {id}")))?;
    let deleted = row.get::<&str>("status")? == "deleted";
    let settings = Settings {
        url: row.get("url")?,
        events: row.json("events")?,
        channels: row.list("channels")?,
        mode: row.name("mode")?,
        provider: row.get("provider")?,
        status: if deleted { WebhookStatus::Disabled } else { row.name("status")? },
        disabled_reason: row.get("disabled_reason")?,
        hidden: row.get("unlisted")?,
        filter: row.get("filter")?,
        ordered: row.get("ordered")?,
        retry_schedule: row.json("retry_schedule")?,
        timeout_ms: row.optional_number("timeout_ms")?,
        max_concurrency: row.number("max_concurrency")?,
        rate_limit: row.optional_number("rate_limit")?,
        description: row.get("description")?,
        external_id: row.get("external_id")?,
        metadata: row.get("metadata")?,
        api_version: row.get("api_version")?,
        transformation: row.get("transformation")?,
        transforms: row.get("transforms")?,
        include_children: row.get("include_children")?,
        temporary: row.optional_time("expires_at")?.is_some(),
        secrets,
    };
    let (number, version, merchant_id) = (row.get("number")?, row.get("version")?, row.get("merchant_id")?);
    Ok(Webhook {
        id,
        number,
        version,
        merchant_id,
        deleted,
        needs_newer_release: !is_whole || row.number::<usize>("needs_format")? > own_format(),
        failing_since: row.optional_time("failing_since")?,
        quiet_until: row.optional_time("quiet_until")?.filter(|until| until.0 > 0),
        updated_at: row.optional_time("updated_at")?,
        settings,
    })
}

impl Database {
    /// The names of the providers that webhooks use.
    pub async fn providers_in_use(&self) -> Result<Vec<String>> {
        let query = self.query("SELECT DISTINCT provider FROM webhooks WHERE status <> 'deleted'");
        query.map(self, |row| row.get("provider")).await
    }
}
