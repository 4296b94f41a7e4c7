//! The request that an event would make, with nothing sent or stored.

use indexmap::IndexMap;
use payhook_shared::provider::{Message, Recipient};
use payhook_shared::script::{ScriptKind, Shape};
use payhook_shared::webhook::{MASK, Settings};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::actions::{self, TestInput};
use super::input::provider_of;
use super::scripts;
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::typed::present;

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, default)]
#[schema(examples(json!({"type": "payment.succeeded", "data": {"id": "pi_1"}})))]
pub struct PreviewInput {
    /// As for a test event.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub data: Option<Box<RawValue>>,
    /// To try in place of the webhook's.
    #[serde(deserialize_with = "present")]
    pub api_version: Option<Option<String>>,
    /// To try in place of the webhook's.
    #[serde(deserialize_with = "present")]
    pub transformation: Option<Option<String>>,
}

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(examples(json!({"method": "POST", "url": "https://example.com/hook", "headers": {"webhook-id": "evt_1"}, "body": "{}"})))]
pub struct Preview {
    /// The script that chooses to send nothing. The other fields are then empty.
    pub skipped_by: Option<ScriptKind>,
    pub method: String,
    pub url: String,
    /// Whatever is made from a secret is masked.
    pub headers: IndexMap<String, String>,
    pub body: String,
}

pub async fn run(app: &App, caller: &Caller, id: &str, input: PreviewInput) -> Result<Preview> {
    let shown = super::find(app, caller, Action::Resend, id).await?;
    let test = TestInput { event_type: input.event_type, data: input.data.as_deref() };
    let content = actions::test_content(app, caller, &shown, &test).await?;
    let stored = caller.store(app).webhooks_by_id(&caller.require(Action::Resend)?, [shown.id]).await?.pop();
    let stored = stored.ok_or_else(|| Problem::not_found("webhook"))?.settings;

    let mut settings = Settings { url: shown.settings.url, ..stored.clone() };
    if let Some(given) = input.transformation {
        caller.require(Action::Manage)?;
        if let Some(source) = &given {
            scripts::require_loading(app, caller, ScriptKind::Transformation, source).await?;
        }
        (settings.transforms, settings.transformation) = (true, given);
    }
    scripts::require_allowed(app, &Settings::new(""), &settings)?;
    let version = match input.api_version.unwrap_or(stored.api_version) {
        Some(name) => Some(scripts::version_named(app, &name).await?),
        None => None,
    };

    let (now, livemode) = (app.now(), settings.mode.admits(true));
    let message = Message {
        merchant_id: &shown.merchant_id,
        event_id: &Uuid::nil().to_string(),
        event_type: &content.event_type,
        created_ms: now.0,
        livemode,
        data: &content.data,
        test: input.data.is_none() && &*content.data == "{}",
        webhook_id: shown.id,
        delivery_id: Uuid::nil(),
        failed_attempts: 0,
        now_ms: now.0,
        api_version: version.as_ref().map(|version| &*version.name),
        on_behalf_of: None,
        ordering_key: None,
    };
    let data = match app.store.shape(&message, version.as_ref(), settings.script()).await? {
        Shape::Data(data) => data,
        Shape::Skipped(kind) => return Ok(Preview { skipped_by: Some(kind), ..Preview::default() }),
        Shape::Failed(kind, error) => return Err(Problem::invalid(kind.as_str(), "").saying(&error)),
    };

    let _turn = app.heavy_turn(&shown.merchant_id).await?;
    let (message, provider) = (Message { data: &data, ..message }, provider_of(app, &settings)?);
    let (to, unsendable) = (Recipient { url: &settings.url, values: &settings.secrets.values }, |error| {
        Problem::invalid("data", format!("cannot be sent: {error}"))
    });
    let rebuilt = provider.rebuild_for(&message, to, MASK).map_err(unsendable)?;
    let mut headers =
        IndexMap::from_iter(settings.secrets.headers.iter().map(|(name, _)| (name.to_lowercase(), MASK.to_owned())));
    headers.extend(
        provider
            .masked_headers(&message, to)
            .map_err(unsendable)?
            .into_iter()
            .map(|(name, text)| (name.to_string(), text)),
    );
    headers.extend(
        payhook_dispatcher::marks(&message)
            .map(|(name, text)| (name.to_string(), text.to_str().unwrap_or_default().to_owned())),
    );
    let url = rebuilt.url.unwrap_or_else(|| settings.url.clone());
    Ok(Preview { skipped_by: None, method: provider.method().to_string(), url, headers, body: rebuilt.body })
}
