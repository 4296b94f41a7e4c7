//! Webhooks as an import takes them, with their secrets.

use payhook_shared::page::{Page, Paging};
use payhook_shared::webhook::Settings;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::ops::{Action, App, Caller};
use crate::problem::Result;

/// The API's fields that have a value, each as JSON.
pub type Fields = Vec<(&'static str, String)>;

pub async fn page(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Fields>> {
    let store = caller.store(app);
    let mut page = store.webhooks(&caller.require_for(Action::Manage, merchant_id)?, paging).await?;
    page.data.retain(|webhook| !webhook.settings.temporary);
    store.note_secrets_seen(&page.data).await?;
    Ok(page.map(|webhook| fields(&webhook.merchant_id, webhook.settings)))
}

pub(super) fn fields(merchant_id: &str, settings: Settings) -> Fields {
    fn json(value: impl Serialize) -> String {
        serde_json::to_string(&value).unwrap_or_default()
    }
    let secrets = settings.secrets;
    let named =
        |texts: Vec<(String, String)>| json((!texts.is_empty()).then(|| indexmap::IndexMap::<_, _>::from_iter(texts)));
    let raw = |text: Option<String>| json(text.and_then(|text| RawValue::from_string(text).ok()));
    let url = secrets.credentials.map_or(settings.url.clone(), |(user, password)| {
        settings.url.replacen("://", &format!("://{user}:{password}@"), 1)
    });
    let fields = [
        ("merchantId", json(merchant_id)),
        ("externalId", json(settings.external_id)),
        ("url", json(url)),
        ("events", json(settings.events)),
        ("provider", json(settings.provider)),
        ("secret", json(Some(secrets.secret).filter(|secret| !secret.is_empty()))),
        ("mode", json(settings.mode)),
        ("status", json(settings.status)),
        ("description", json(settings.description)),
        ("retrySchedule", json(settings.retry_schedule)),
        ("timeoutMs", json(settings.timeout_ms)),
        ("maxConcurrency", json(settings.max_concurrency)),
        ("rateLimit", json(settings.rate_limit)),
        ("ordered", json(settings.ordered)),
        ("filter", raw(settings.filter)),
        ("metadata", raw(settings.metadata)),
        ("headers", named(secrets.headers)),
        ("values", named(secrets.values)),
        ("channels", json(Some(settings.channels).filter(|channels| !channels.is_empty()))),
        ("auth", json(secrets.auth)),
        ("clientCertificate", json(secrets.client_certificate)),
        ("caCertificate", json(secrets.ca_certificate)),
        ("apiVersion", json(settings.api_version)),
        ("transformation", json(settings.transformation.filter(|_| settings.transforms))),
        ("includeChildren", json(settings.include_children.then_some(true))),
    ];
    fields.into_iter().filter(|(_, value)| value != "null").collect()
}
