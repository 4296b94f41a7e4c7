//! A webhook as it is shown: secret values masked, and the provider's defaults filled in.

use indexmap::IndexMap;
use payhook_shared::credentials::{Auth, ClientCertificate};
use payhook_shared::mode::Mode;
use payhook_shared::time::Time;
use payhook_shared::webhook::{MASK, Settings, Webhook, WebhookStatus};
use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::ops::App;

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Webhook)]
pub struct WebhookView {
    pub id: Uuid,
    pub merchant_id: String,
    /// Credentials in it are masked, and for a key that may not see secrets the values of its query too.
    pub url: String,
    pub events: Vec<String>,
    pub channels: Vec<String>,
    /// Only in the answer to registering.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    pub mode: Mode,
    pub provider: String,
    pub status: WebhookStatus,
    pub disabled_reason: Option<String>,
    /// Set while the webhook is failing.
    pub failing_since: Option<Time>,
    /// The webhook's own, or else its provider's. Null only on a node that lacks the provider.
    pub retry_schedule: Option<Vec<u32>>,
    /// The webhook's own, or else its provider's.
    pub timeout_ms: Option<u32>,
    pub description: Option<String>,
    /// Values are masked.
    pub headers: Option<IndexMap<String, String>>,
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub filter: Option<Box<RawValue>>,
    pub max_concurrency: u32,
    pub rate_limit: Option<u32>,
    pub ordered: bool,
    /// Masked.
    pub values: Option<IndexMap<String, String>>,
    pub auth: Option<Auth>,
    pub client_certificate: Option<ClientCertificate>,
    pub ca_certificate: Option<String>,
    pub external_id: Option<String>,
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub metadata: Option<Box<RawValue>>,
    pub api_version: Option<String>,
    /// Masked for a key that may not see secrets.
    pub transformation: Option<String>,
    pub include_children: bool,
    pub temporary: bool,
    pub created_at: Time,
    pub updated_at: Time,
    /// Only in the answer to registering or changing: what was accepted, but is probably not meant.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warnings: Option<Vec<String>>,
}

pub(super) fn shown_url(settings: &Settings) -> String {
    match settings.secrets.credentials {
        Some(_) => settings.url.replacen("://", &format!("://{MASK}@"), 1),
        None => settings.url.clone(),
    }
}

impl WebhookView {
    pub fn of(app: &App, webhook: Webhook) -> WebhookView {
        let (created_at, url) = (webhook.created_at(), shown_url(&webhook.settings));
        let Webhook { id, merchant_id, failing_since, updated_at, settings, .. } = webhook;
        let (provider, secrets) = (app.providers().get(&settings.provider), settings.secrets);
        let masked = |texts: Vec<(String, String)>| {
            (!texts.is_empty()).then(|| texts.into_iter().map(|(name, _)| (name, MASK.to_owned())).collect())
        };
        WebhookView {
            id,
            merchant_id,
            url,
            events: settings.events,
            channels: settings.channels,
            secret: None,
            mode: settings.mode,
            provider: settings.provider,
            status: settings.status,
            disabled_reason: settings.disabled_reason,
            failing_since,
            retry_schedule: settings
                .retry_schedule
                .or_else(|| provider.map(|provider| provider.retry_schedule().to_vec())),
            timeout_ms: settings.timeout_ms.or(provider.map(|provider| provider.timeout_ms())),
            description: settings.description,
            headers: masked(secrets.headers),
            filter: settings.filter.and_then(|filter| RawValue::from_string(filter).ok()),
            max_concurrency: settings.max_concurrency,
            rate_limit: settings.rate_limit,
            ordered: settings.ordered,
            values: masked(secrets.values),
            auth: secrets.auth.map(|auth| Auth { client_secret: MASK.to_owned(), ..auth }),
            client_certificate: secrets
                .client_certificate
                .map(|own| ClientCertificate { private_key: MASK.to_owned(), ..own }),
            ca_certificate: secrets.ca_certificate,
            external_id: settings.external_id,
            metadata: settings.metadata.and_then(|metadata| RawValue::from_string(metadata).ok()),
            api_version: settings.api_version,
            transformation: settings.transformation.filter(|_| settings.transforms),
            include_children: settings.include_children,
            temporary: settings.temporary,
            created_at,
            updated_at: updated_at.unwrap_or(created_at),
            warnings: None,
        }
    }
}
