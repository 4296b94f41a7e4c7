//! The routes that make a webhook send: retry, replay and test.

use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::delivery::Delivery;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::body::{self, Body};
use crate::ops::webhooks;
use crate::ops::webhooks::actions::{self, ReplayInput, RetryInput, TestInput};
use crate::ops::{Action, App, Caller};
use crate::params;
use crate::problem::Result;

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

/// Retry deliveries
///
/// With no body, every `failed` and `retrying` one. A finished delivery starts its schedule anew; a retrying one is tried now.
#[utoipa::path(tag = "Webhooks", request_body = Option<RetryInput>, responses((status = 202, description = "How many are now due.", body = Retried)))]
#[post("/api/v1/webhooks/{id}/retry")]
pub async fn retry_deliveries(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    Ok(HttpResponse::Accepted()
        .json(Retried { retried: actions::retry(&app, &caller, &id, body.optional_json(&app).await?).await? }))
}

/// Deliver stored events that this webhook takes and never had
#[utoipa::path(tag = "Webhooks", request_body = ReplayInput, responses(
    (status = 202, description = "How many deliveries were made.", body = Replayed),
    (status = 409, description = "The webhook is disabled."),
))]
#[post("/api/v1/webhooks/{id}/replay")]
pub async fn replay_events(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    Ok(HttpResponse::Accepted()
        .json(Replayed { replayed: actions::replay(&app, &caller, &id, body.json(&app).await?).await? }))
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
    let webhook = webhooks::find(&app, &caller, Action::Manage, &id).await?;
    let wait = params::query::<TestParams>(&request)?.wait.unwrap_or(false);
    let content = actions::test_content(
        &app,
        &webhook,
        &body::parse_optional(&super::publish::read_one(&app, body).await?.text)?,
    )?;
    let delivery = actions::test(&app, &caller, &webhook, content, wait).await?;
    Ok(if wait && !delivery.status.is_waiting() { HttpResponse::Ok() } else { HttpResponse::Accepted() }.json(delivery))
}
