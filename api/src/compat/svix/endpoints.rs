//! Endpoints. An endpoint's `uid` is the webhook's `externalId`.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use payhook_shared::page::Paging;
use payhook_shared::webhook::{Webhook, WebhookStatus};
use serde::Deserialize;
use serde_json::{Value, json};

use super::applications;
use super::conventions::{self, Call, Labels, answer, check_name, no_content, ok};
use super::paging::{self, Walk};
use crate::ops::Action;
use crate::ops::webhooks::{self, WebhookInput, WebhookParams, WebhookView};
use crate::problem::{Problem, Result, if_found};
use crate::request::body::Body;
use crate::request::idempotency;
use crate::request::typed::{Change, Texts, Whole, present};

pub const PROVIDER: &str = "svix";

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct EndpointIn {
    url: Option<String>,
    #[serde(deserialize_with = "present")]
    uid: Change<String>,
    description: Option<String>,
    disabled: Option<bool>,
    #[serde(deserialize_with = "present")]
    event_types: Change<Vec<String>>,
    /// As earlier SDKs name `eventTypes`.
    #[serde(deserialize_with = "present")]
    filter_types: Change<Vec<String>>,
    #[serde(deserialize_with = "present")]
    channels: Change<Vec<String>>,
    #[serde(deserialize_with = "present")]
    metadata: Change<Labels>,
    #[serde(deserialize_with = "present")]
    throttle_rate: Change<Whole>,
    /// As earlier SDKs name `throttleRate`.
    #[serde(deserialize_with = "present")]
    rate_limit: Change<Whole>,
    secret: Option<String>,
    headers: Option<Texts>,
}

/// Svix takes a secret with or without its prefix.
pub fn full_secret(secret: &str) -> String {
    format!("whsec_{}", secret.trim().strip_prefix("whsec_").unwrap_or(secret.trim()))
}

fn either<T>(one: Change<T>, other: Change<T>) -> Change<T> {
    if matches!(one, Some(Some(_))) { one } else { other.or(one) }
}

impl EndpointIn {
    /// `present` is the webhook that it changes, if any.
    fn changes(self, present: Option<&Webhook>) -> Result<WebhookInput> {
        self.uid.iter().flatten().try_for_each(|uid| check_name("uid", uid).map(drop))?;
        if self
            .secret
            .as_deref()
            .is_some_and(|secret| ["whsk_", "whpk_"].iter().any(|start| secret.trim().starts_with(start)))
        {
            let reason = "is an Ed25519 key, and payhook signs with one such key for each provider, not for each endpoint; \
                give the endpoint an HMAC secret, or register it with a provider such as standard-ed25519";
            return Err(Problem::invalid("secret", reason));
        }
        // A paused webhook does not show as disabled, so saying that it is not leaves it paused.
        let was_disabled = present.is_some_and(|webhook| webhook.settings.status == WebhookStatus::Disabled);
        let disabled = self.disabled.filter(|disabled| *disabled != was_disabled);
        let is_svixs = present.is_none_or(|webhook| webhook.settings.provider == PROVIDER);
        Ok(WebhookInput {
            url: self.url.map(Some),
            external_id: self.uid,
            description: self.description.map(|text| Some(text).filter(|text| !text.is_empty())),
            status: disabled
                .map(|disabled| Some(if disabled { WebhookStatus::Disabled } else { WebhookStatus::Active })),
            events: either(self.event_types, self.filter_types).map(|types| types.or(Some(vec!["*".to_owned()]))),
            channels: self.channels,
            metadata: self.metadata.map(conventions::labels_in),
            rate_limit: either(self.throttle_rate, self.rate_limit),
            secret: self.secret.map(|secret| Some(if is_svixs { full_secret(&secret) } else { secret })),
            headers: self.headers.map(Some),
            ..WebhookInput::default()
        })
    }

    /// What is left out is reset, but for the secret and the headers.
    fn whole(self, present: Option<&Webhook>) -> Result<WebhookInput> {
        self.url.as_ref().ok_or_else(|| Problem::invalid("url", "is required"))?;
        let whole = EndpointIn {
            uid: self.uid.or(Some(None)),
            description: self.description.or(Some(String::new())),
            disabled: self.disabled.or(Some(false)),
            event_types: self.event_types.or(Some(None)),
            channels: self.channels.or(Some(None)),
            metadata: self.metadata.or(Some(None)),
            throttle_rate: self.throttle_rate.or(Some(None)),
            ..self
        };
        whole.changes(present)
    }

    pub fn into_new(self, merchant_id: &str) -> Result<WebhookInput> {
        let (merchant_id, provider) = (Some(merchant_id.to_owned()), Some(Some(PROVIDER.to_owned())));
        Ok(WebhookInput { merchant_id, provider, ..self.whole(None)? })
    }
}

/// `provider` is ours, for `payhook import --from-svix`.
pub fn shown(call: &Call, webhook: Webhook) -> Value {
    let view = WebhookView::of(&call.app, webhook);
    let types = Some(view.events).filter(|patterns| patterns.iter().all(|pattern| pattern != "*"));
    let metadata = view.metadata.and_then(|metadata| serde_json::from_str(metadata.get()).ok());
    json!({
        "id": view.id, "uid": view.external_id, "url": view.url, "description": view.description.unwrap_or_default(),
        "disabled": view.status == WebhookStatus::Disabled, "eventTypes": types, "filterTypes": types,
        "channels": Some(view.channels).filter(|channels| !channels.is_empty()), "metadata": conventions::labels_out(metadata.as_ref()),
        "throttleRate": view.rate_limit, "rateLimit": view.rate_limit, "version": 1, "provider": view.provider,
        "createdAt": view.created_at, "updatedAt": view.updated_at,
    })
}

/// By its id or its `uid`.
pub async fn find_named(call: &Call, action: Action, merchant_id: &str, name: &str) -> Result<Webhook> {
    let by_id = if_found(webhooks::find(&call.app, &call.caller, action, name).await)?;
    let mut found = by_id.filter(|webhook| webhook.merchant_id == merchant_id);
    if found.is_none() && !name.contains(char::is_control) {
        let wanted = WebhookParams {
            merchant_id: Some(merchant_id.to_owned()),
            external_id: Some(name.to_owned()),
            ..Default::default()
        };
        found = webhooks::search(&call.app, &call.caller, wanted).await?.data.pop();
    }
    found.ok_or_else(|| Problem::not_found("endpoint").saying("the application has no endpoint with this id or uid"))
}

/// The one in the path.
pub async fn find(call: &Call, action: Action) -> Result<Webhook> {
    find_named(call, action, &applications::find(call, action).await?.id, &call.path("endpoint")).await
}

pub async fn change(call: &Call, webhook: &Webhook, input: WebhookInput) -> Result<Webhook> {
    Ok(webhooks::update(&call.app, &call.caller, &webhook.id.to_string(), input).await?.webhook)
}

async fn make(call: &Call, merchant_id: &str, input: EndpointIn) -> Result<Value> {
    Ok(shown(call, webhooks::create(&call.app, &call.caller, input.into_new(merchant_id)?, |_| Ok(())).await?.webhook))
}

pub async fn create(call: Call, body: Body) -> Result<HttpResponse> {
    let merchant_id = applications::find(&call, Action::Manage).await?.id;
    let work = async |call: &Call, input| {
        Ok(idempotency::answer(StatusCode::CREATED, &make(call, &merchant_id, input).await?, Some(&merchant_id)))
    };
    call.once(body, work).await
}

pub async fn list(call: Call) -> Result<HttpResponse> {
    let (merchant, query) = (applications::find(&call, Action::Read).await?, call.query());
    let (walk, all) = (Walk::of(&query)?, Paging::first(call.app.rules().limits.max_webhooks.max(10_000)));
    let all = webhooks::list(&call.app, &call.caller, Some(&merchant.id), all).await?.data.into_iter();
    Ok(ok(walk.among(
        all.map(|webhook| (paging::key(webhook.id, 0), shown(&call, webhook))).collect(),
        walk.ascends(&query, false)?,
    )))
}

pub async fn get(call: Call) -> Result<HttpResponse> {
    Ok(ok(shown(&call, find(&call, Action::Read).await?)))
}

pub async fn put(call: Call, body: Body) -> Result<HttpResponse> {
    let (merchant, name) = (applications::find(&call, Action::Manage).await?, call.path("endpoint"));
    let input: EndpointIn = call.json(body).await?;
    match if_found(find_named(&call, Action::Manage, &merchant.id, &name).await)? {
        Some(webhook) => Ok(ok(shown(&call, change(&call, &webhook, input.whole(Some(&webhook))?).await?))),
        None => {
            let uid = Some(input.uid.clone().flatten().or(Some(name)));
            Ok(answer(StatusCode::CREATED, &make(&call, &merchant.id, EndpointIn { uid, ..input }).await?))
        }
    }
}

pub async fn patch(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook = find(&call, Action::Manage).await?;
    let input = call.json::<EndpointIn>(body).await?.changes(Some(&webhook))?;
    Ok(ok(shown(&call, change(&call, &webhook, input).await?)))
}

pub async fn delete(call: Call) -> Result<HttpResponse> {
    webhooks::remove(&call.app, &call.caller, &find(&call, Action::Manage).await?.id.to_string()).await.map(no_content)
}
