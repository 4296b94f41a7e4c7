//! The record of who changed what, and who saw a secret.

use serde::Serialize;
use serde_json::{Map, Value, json};
use utoipa::ToSchema;
use uuid::Uuid;

use super::mask::{self, MASK};
use super::mode::Mode;
use crate::base::time::Time;
use crate::domain::webhooks::webhook::{Settings, Webhook};

/// Every action that is recorded.
pub const ACTIONS: [&str; 39] = [
    "api_version.deleted",
    "api_version.saved",
    "attempt.erased",
    "data_key.rotated",
    "delivery.cancelled",
    "delivery.expired",
    "delivery.retried",
    "event.erased",
    "event_type.created",
    "event_type.deleted",
    "event_type.updated",
    "job.started",
    "job.stopped",
    "key.created",
    "key.revoked",
    "master_key.reset",
    "master_key.rotated",
    "merchant.erased",
    "merchant.moved",
    "merchant.updated",
    "portal_link.created",
    "portal_link.expired",
    "rejected_row.deleted",
    "rejected_row.published",
    "secret.revealed",
    "secret.rotated",
    "sending.paused",
    "sending.resumed",
    "signing_key.created",
    "signing_key.deleted",
    "signing_key.rotated",
    "staff.signed_in",
    "webhook.created",
    "webhook.deleted",
    "webhook.disabled",
    "webhook.replayed",
    "webhook.retried",
    "webhook.tested",
    "webhook.updated",
];

#[derive(Debug, Clone, Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct Actor {
    /// Null for the key in `PAYHOOK_ADMIN_KEY`, the command line and payhook itself.
    pub key_id: Option<Uuid>,
    /// The key's name, or which of those three it was.
    pub name: Option<String>,
    /// Who a portal link was made for, or the system's user on the command line.
    pub user: Option<String>,
    #[serde(skip)]
    pub request_id: Option<String>,
}

impl Actor {
    /// The name of whoever has signed in through the identity provider.
    pub const OIDC: &str = "OIDC";

    pub fn named(name: &str) -> Actor {
        Actor { name: Some(name.to_owned()), ..Actor::default() }
    }
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditRecord {
    pub id: Uuid,
    pub at: Time,
    /// Such as `webhook.updated`.
    pub action: String,
    pub actor: Actor,
    pub merchant_id: Option<String>,
    pub target_id: Option<String>,
    /// By field, its `old` and `new` value. A secret is masked.
    #[schema(value_type = HashMap<String, serde_json::Value>)]
    pub changes: Map<String, Value>,
    pub request_id: Option<String>,
}

/// What was done, before it is known by whom.
pub(crate) struct Deed {
    pub action: &'static str,
    pub merchant_id: Option<String>,
    pub target_id: Option<String>,
    /// A key of one mode sees only the records of that mode.
    pub mode: Mode,
    pub changes: Map<String, Value>,
}

impl Deed {
    pub fn new(action: &'static str, merchant_id: Option<&str>, target_id: Option<impl ToString>) -> Deed {
        debug_assert!(ACTIONS.contains(&action), "{action} is not among the actions");
        let (merchant_id, target_id) = (merchant_id.map(Into::into), target_id.map(|id| id.to_string()));
        Deed { action, merchant_id, target_id, mode: Mode::Both, changes: Map::new() }
    }

    pub fn to_webhook(action: &'static str, webhook: &Webhook) -> Deed {
        Deed::new(action, Some(&webhook.merchant_id), Some(webhook.id)).in_mode(webhook.settings.mode)
    }

    /// What a restore would undo is also logged, since the audit log goes back with the rest.
    pub fn log_if_lasting(&self) {
        let lasting = [
            "event.erased",
            "key.revoked",
            "merchant.erased",
            "secret.rotated",
            "signing_key.rotated",
            "webhook.deleted",
        ];
        if lasting.contains(&self.action) {
            let (merchant_id, target_id) = (self.merchant_id.as_deref(), self.target_id.as_deref());
            tracing::info!(action = self.action, merchant_id, target_id, "repeat this after a restore");
        }
    }

    pub fn in_mode(self, mode: Mode) -> Deed {
        Deed { mode, ..self }
    }

    /// Notes the fields in which two JSON objects differ. Null stands for one that has none.
    pub fn changing(mut self, old: &Value, new: &Value) -> Deed {
        for name in [new, old].into_iter().filter_map(Value::as_object).flat_map(Map::keys) {
            if old[name] != new[name] {
                self.changes.insert(name.clone(), json!({"old": old[name], "new": new[name]}));
            }
        }
        self
    }

    /// As `changing`. A masked field is noted if what it hides has changed.
    pub fn changing_settings(self, old: Option<&Settings>, new: Option<&Settings>) -> Deed {
        let described = |is_masked| {
            [old, new].map(|settings| settings.map_or(Value::Null, |settings| describe(settings, is_masked)))
        };
        let ([old, new], [shown_old, shown_new]) = (described(false), described(true));
        let mut deed = self.changing(&old, &new);
        deed.changes
            .iter_mut()
            .for_each(|(name, change)| *change = json!({"old": shown_old[name], "new": shown_new[name]}));
        deed
    }
}

fn describe(settings: &Settings, is_masked: bool) -> Value {
    let (secrets, hidden) = (&settings.secrets, |text: &str| if is_masked { MASK.to_owned() } else { text.to_owned() });
    let url = |url: &str| if is_masked { mask::url(url) } else { url.to_owned() };
    let named = |texts: &[(String, String)]| {
        (!texts.is_empty()).then(|| Value::from_iter(texts.iter().map(|(name, text)| (name, hidden(text)))))
    };
    let parsed = |json: &Option<String>| json.as_deref().and_then(|json| serde_json::from_str::<Value>(json).ok());
    json!({
        "url": url(&settings.url), "events": settings.events, "channels": (!settings.channels.is_empty()).then_some(&settings.channels),
        "mode": settings.mode, "provider": settings.provider,
        "status": settings.status, "filter": parsed(&settings.filter), "ordered": settings.ordered,
        "retrySchedule": settings.retry_schedule, "timeoutMs": settings.timeout_ms, "maxConcurrency": settings.max_concurrency,
        "rateLimit": settings.rate_limit, "description": settings.description, "externalId": settings.external_id,
        "metadata": parsed(&settings.metadata), "headers": named(&secrets.headers), "values": named(&secrets.values),
        "credentials": secrets.credentials.as_ref().map(|(user, password)| hidden(&format!("{user}:{password}"))),
        "auth": secrets.auth.as_ref().map(|auth| json!({
            "tokenUrl": url(&auth.token_url), "clientId": auth.client_id, "clientSecret": hidden(&auth.client_secret), "scope": auth.scope,
            "params": auth.params,
        })),
        "clientCertificate": secrets.client_certificate.as_ref().map(|own| hidden(&own.certificate)),
        "apiVersion": settings.api_version, "transformation": settings.script().map(hidden),
        "includeChildren": settings.include_children.then_some(true),
        "caCertificate": secrets.ca_certificate.as_deref().map(hidden),
    })
}
