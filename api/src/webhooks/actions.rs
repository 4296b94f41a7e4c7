//! Making a webhook send: retry, replay and test.

use std::time::Duration;

use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::delivery::Delivery;
use payhook_shared::event::{self, Content};
use payhook_shared::input;
use payhook_shared::key::Scope;
use payhook_shared::time::Time;
use payhook_shared::webhook::{Webhook, WebhookStatus};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use super::input::provider_of;
use crate::app::App;
use crate::auth::{Action, Caller};
use crate::body::{self, Body};
use crate::problem::{Problem, Result};
use crate::{events, params};

/// Beyond the webhook's timeout, for a dispatcher to pick the test up and record it.
const TEST_WAIT_MARGIN: Duration = Duration::from_secs(10);

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"since": "2030-01-31T00:00:00Z"})))]
pub struct RetryInput {
    /// Only this delivery, even if it succeeded.
    pub delivery_id: Option<Uuid>,
    /// Only those of events accepted at this time or later.
    pub since: Option<Time>,
    /// Only those of events accepted before this time.
    pub until: Option<Time>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"since": "2030-01-31T00:00:00Z"})))]
pub struct ReplayInput {
    pub since: Time,
    pub until: Option<Time>,
}

#[derive(Debug, Default, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"type": "payment.succeeded", "data": {"id": "pi_1"}})))]
pub struct TestInput<'a> {
    /// The provider's sample unless set.
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// The provider's sample unless set.
    #[serde(borrow)]
    #[schema(value_type = Option<HashMap<String, serde_json::Value>>)]
    pub data: Option<&'a RawValue>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct TestParams {
    /// Answer once the attempt is over.
    wait: Option<bool>,
}

#[derive(Serialize, ToSchema)]
struct Retried {
    retried: u64,
}

#[derive(Serialize, ToSchema)]
struct Replayed {
    replayed: u64,
}

pub async fn retry(app: &App, caller: &Caller, id: &str, input: RetryInput) -> Result<u64> {
    let webhook = super::find(app, caller, Action::Manage, id).await?;
    let Some(delivery_id) = input.delivery_id else {
        return Ok(app.store.retry_period(&webhook, params::period(input.since, input.until)?).await?);
    };
    if input.since.or(input.until).is_some() {
        return Err(Problem::invalid("deliveryId", "cannot be given with `since` or `until`"));
    }
    let delivery =
        app.store.delivery(&Scope::All, delivery_id).await?.filter(|delivery| delivery.webhook_id == webhook.id);
    Ok(app
        .store
        .retry_delivery(&webhook, delivery.ok_or_else(|| Problem::not_found("delivery of this webhook"))?.id)
        .await?)
}

pub async fn replay(app: &App, caller: &Caller, id: &str, input: ReplayInput) -> Result<u64> {
    let webhook = super::find(app, caller, Action::Manage, id).await?;
    if webhook.settings.status == WebhookStatus::Disabled {
        return Err(Problem::conflict("a disabled webhook gets no new deliveries; set its `status` to active first"));
    }
    Ok(app.store.replay(&webhook, params::period(Some(input.since), input.until)?).await?)
}

/// The test event for a webhook: what is given, and the provider's sample for the rest.
pub fn test_content(app: &App, webhook: &Webhook, input: &TestInput<'_>) -> Result<Content> {
    let (sample_type, sample_data) = provider_of(app, &webhook.settings)?.test_event();
    let event_type = input.event_type.as_deref().map_or(Ok(sample_type), |given| input::event_type("type", given))?;
    let data = input.data.map_or_else(|| Ok(sample_data.into()), |given| event::data(given, app.rules()))?;
    Ok(Content::new(&webhook.merchant_id, event_type, data))
}

/// With `wait`, the delivery is still waiting only if no dispatcher has finished it in time.
pub async fn test(app: &App, webhook: &Webhook, content: Content, wait: bool) -> Result<Delivery> {
    let timeout_ms = webhook.settings.timeout_ms.unwrap_or(provider_of(app, &webhook.settings)?.timeout_ms());
    let deadline = tokio::time::Instant::now() + Duration::from_millis(timeout_ms.into()) + TEST_WAIT_MARGIN;
    let (id, mut pause) = (app.store.publish_test(webhook, content).await?, Duration::from_millis(10));
    loop {
        let delivery = app.store.delivery(&Scope::All, id).await?.ok_or_else(|| Problem::not_found("delivery"))?;
        if !wait || !delivery.status.is_waiting() || tokio::time::Instant::now() > deadline {
            return Ok(delivery);
        }
        tokio::time::sleep(pause).await;
        pause = (pause * 2).min(Duration::from_millis(200));
    }
}

/// Retry deliveries
///
/// With no body, every `failed` and `retrying` one. A finished delivery starts its schedule anew; a retrying one is tried now.
#[utoipa::path(tag = "Webhooks", request_body = Option<RetryInput>, responses((status = 202, description = "How many are now due.", body = Retried)))]
#[post("/api/v1/webhooks/{id}/retry")]
pub async fn retry_deliveries(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    Ok(HttpResponse::Accepted()
        .json(Retried { retried: retry(&app, &caller, &id, body.optional_json(&app).await?).await? }))
}

/// Deliver stored events that this webhook takes and never had
#[utoipa::path(tag = "Webhooks", request_body = ReplayInput, responses(
    (status = 202, description = "How many deliveries were made.", body = Replayed),
    (status = 409, description = "The webhook is disabled."),
))]
#[post("/api/v1/webhooks/{id}/replay")]
pub async fn replay_events(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    Ok(HttpResponse::Accepted().json(Replayed { replayed: replay(&app, &caller, &id, body.json(&app).await?).await? }))
}

/// Send a test event
///
/// One signed attempt, with no retry, to this webhook alone, even if it is paused or disabled.
#[utoipa::path(tag = "Webhooks", params(TestParams), request_body = Option<TestInput>, responses(
    (status = 202, description = "The delivery, queued.", body = Delivery),
    (status = 200, description = "With `wait`: the delivery and its outcome.", body = Delivery),
))]
#[post("/api/v1/webhooks/{id}/test")]
pub async fn send_test_event(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    let webhook = super::find(&app, &caller, Action::Manage, &id).await?;
    let wait = params::query::<TestParams>(&request)?.wait.unwrap_or(false);
    let content = test_content(&app, &webhook, &body::parse_optional(&events::read_one(&app, body).await?.text)?)?;
    let delivery = test(&app, &webhook, content, wait).await?;
    Ok(if wait && !delivery.status.is_waiting() { HttpResponse::Ok() } else { HttpResponse::Accepted() }.json(delivery))
}
