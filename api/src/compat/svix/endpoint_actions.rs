//! An endpoint's headers, transformation, secret, figures, recovery and examples.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::header::USER_AGENT;
use actix_web::http::{Method, StatusCode};
use indexmap::IndexMap;
use payhook_shared::bulk::JobAction;
use payhook_shared::time::Time;
use payhook_shared::webhook::MASK;
use serde::Deserialize;
use serde_json::json;

use super::conventions::{Call, no_content, ok};
use super::endpoints::{self, PROVIDER};
use super::messages::MessageOut;
use crate::ops::Action;
use crate::ops::history::deliveries;
use crate::ops::jobs::{self, JobInput, Started};
use crate::ops::stats::{self, StatsParams};
use crate::ops::webhooks::WebhookInput;
use crate::ops::webhooks::actions::{self, TestInput};
use crate::ops::webhooks::secret::{self, Rotation};
use crate::problem::{Problem, Result};
use crate::request::body::Body;
use crate::request::idempotency;
use crate::request::typed::{Change, Texts, Whole, present};

const SENSITIVE: [&str; 7] = [
    "authorization",
    "cookie",
    "proxy-authenticate",
    "proxy-authorization",
    "www-authenticate",
    "x-amz-security-token",
    "x-auth-token",
];
const DAY_SECONDS: u32 = 24 * 3600;

/// Our own API reads no value back, so here it is done only for Svix's protocol, and for who may see the secret.
pub async fn get_headers(call: Call) -> Result<HttpResponse> {
    let settings = endpoints::find(&call, Action::Read).await?.settings;
    let shows_values = call.caller.sees_secrets() && settings.provider == PROVIDER;
    let is_shown =
        |(name, _): &(String, String)| shows_values && !SENSITIVE.contains(&name.to_ascii_lowercase().as_str());
    let (shown, hidden): (IndexMap<_, _>, IndexMap<_, _>) = settings.secrets.headers.into_iter().partition(is_shown);
    Ok(ok(json!({"headers": shown, "sensitive": Vec::from_iter(hidden.keys())})))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct HeadersIn {
    /// Null removes one.
    headers: IndexMap<String, Option<String>>,
    delete_headers: Option<Vec<String>>,
}

pub async fn set_headers(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook = endpoints::find(&call, Action::Manage).await?;
    let HeadersIn { headers, delete_headers } = call.json(body).await?;
    let is_named = |name: &str| {
        headers.keys().chain(delete_headers.iter().flatten()).any(|given| given.eq_ignore_ascii_case(name))
    };
    let kept = webhook
        .settings
        .secrets
        .headers
        .iter()
        .filter(|(name, _)| call.request.method() == Method::PATCH && !is_named(name));
    let mut all: IndexMap<String, String> = kept.map(|(name, _)| (name.clone(), MASK.to_owned())).collect();
    all.extend(headers.into_iter().filter_map(|(name, value)| Some((name, value?))));
    endpoints::change(&call, &webhook, WebhookInput { headers: Some(Some(Texts(all))), ..WebhookInput::default() })
        .await
        .map(no_content)
}

pub async fn get_transformation(call: Call) -> Result<HttpResponse> {
    let settings = endpoints::find(&call, Action::Read).await?.settings;
    Ok(ok(json!({"code": settings.transformation, "enabled": settings.transforms})))
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct TransformationIn {
    #[serde(deserialize_with = "present")]
    code: Change<String>,
    enabled: Option<bool>,
    variables: Option<IndexMap<String, String>>,
}

pub async fn set_transformation(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook = endpoints::find(&call, Action::Manage).await?;
    let TransformationIn { code, enabled, variables } = call.json(body).await?;
    if variables.is_some_and(|variables| !variables.is_empty()) {
        return Err(Problem::invalid("variables", "cannot be honoured; write their values into `code`"));
    }
    let transforms = enabled.or(Some(webhook.settings.transforms));
    let input = WebhookInput { transformation: code, transforms, ..WebhookInput::default() };
    endpoints::change(&call, &webhook, input).await.map(no_content)
}

pub async fn get_secret(call: Call) -> Result<HttpResponse> {
    let id = endpoints::find(&call, Action::Manage).await?.id.to_string();
    Ok(ok(json!({"key": secret::read(&call.app, &call.caller, &id).await?.secret})))
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RotateIn {
    key: Option<String>,
    grace_period_seconds: Option<Whole>,
}

/// The SDKs read the new secret from the answer since 2.7, where earlier ones expect no content.
fn expects_new_secret(call: &Call) -> bool {
    let agent = call.request.headers().get(USER_AGENT).and_then(|agent| agent.to_str().ok());
    let version = agent.and_then(|agent| agent.strip_prefix("svix-libs/")).unwrap_or_default();
    Vec::from_iter(version.split('.').map_while(|part| part.parse::<u32>().ok())) >= vec![2, 7]
}

pub async fn rotate_secret(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook = endpoints::find(&call, Action::Manage).await?;
    let work = async |call: &Call, RotateIn { key, grace_period_seconds }| {
        let secret =
            key.map(|key| if webhook.settings.provider == PROVIDER { endpoints::full_secret(&key) } else { key });
        let rotation = Rotation { secret, overlap_seconds: grace_period_seconds.or(Some(Whole(DAY_SECONDS))) };
        let key = secret::rotate(&call.app, &call.caller, &webhook.id.to_string(), rotation).await?.secret;
        Ok(match expects_new_secret(call) {
            true => idempotency::answer(StatusCode::OK, &json!({"key": key}), Some(&webhook.merchant_id)),
            false => idempotency::answer(StatusCode::NO_CONTENT, &(), None),
        })
    };
    call.once(body, work).await
}

#[derive(Deserialize)]
struct RecoverIn {
    since: Time,
    until: Option<Time>,
}

pub async fn recover(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook_id = Some(endpoints::find(&call, Action::Resend).await?.id);
    let work = async |call: &Call, RecoverIn { since, until }| {
        let input = JobInput { webhook_id, until, ..JobInput::new(JobAction::Retry, since) };
        let Started::Job(job) = jobs::start(&call.app, &call.caller, input).await? else {
            return Err(Problem::not_found("job"));
        };
        let task = json!({"id": job.id, "status": "running", "task": "endpoint.recover", "updatedAt": job.created_at});
        Ok(idempotency::answer(StatusCode::ACCEPTED, &task, None))
    };
    call.once(body, work).await
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExampleIn {
    event_type: String,
    example_index: Option<u32>,
}

pub async fn send_example(call: Call, body: Body) -> Result<HttpResponse> {
    let webhook = endpoints::find(&call, Action::Resend).await?;
    let work = async |Call { app, caller, .. }: &Call, ExampleIn { event_type, example_index }| {
        if example_index.is_some_and(|index| index > 0) {
            return Err(Problem::invalid("exampleIndex", "must be 0: only a type's first example is sent"));
        }
        let content =
            actions::test_content(app, caller, &webhook, &TestInput { event_type: Some(event_type), data: None })
                .await?;
        let delivery = actions::test(app, caller, &webhook, content.clone(), false).await?;
        let message = MessageOut::new(&delivery.event_id, delivery.created_at, &content, true);
        Ok(idempotency::answer(StatusCode::OK, &message, Some(&webhook.merchant_id)))
    };
    call.once(body, work).await
}

pub async fn get_stats(call: Call) -> Result<HttpResponse> {
    let (webhook, query) = (endpoints::find(&call, Action::Read).await?, call.query());
    let until: Option<Time> = query.parse("until")?;
    let since = query
        .parse("since")?
        .or(Some(until.unwrap_or(call.app.now()) - Duration::from_secs((28 * DAY_SECONDS).into())));
    let wanted = StatsParams { webhook_id: Some(webhook.id), since, until, ..StatsParams::default() };
    let stats = stats::read(&call.app, &call.caller, &wanted).await?;
    let (totals, sending) = (stats.totals, deliveries::retrying(&call.app, &call.caller, &webhook).await?);
    let pending = (stats.backlog - sending).max(0);
    Ok(ok(
        json!({"success": totals.succeeded, "fail": totals.failed, "canceled": totals.cancelled, "pending": pending, "sending": sending}),
    ))
}
