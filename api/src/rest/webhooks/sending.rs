//! The routes that make a webhook send: retry, replay and test, and the preview of a request.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::delivery::Delivery;
use payhook_shared::store::Recovered;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::ops::webhooks;
use crate::ops::webhooks::actions::{self, ReplayInput, RetryInput, TestInput};
use crate::ops::webhooks::preview::{self, Preview, PreviewInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::{idempotency, params};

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
    /// How many, sent or left out, had been passed by a later event of their ordering key. Not with `deliveryId`.
    #[serde(skip_serializing_if = "Option::is_none")]
    overtaken: Option<u64>,
}

#[derive(Serialize, ToSchema)]
struct Replayed {
    replayed: u64,
    /// How many, sent or left out, had been passed by a later event of their ordering key.
    overtaken: u64,
}

/// Retry deliveries
///
/// With no body, every `failed` and `retrying` one but tests. A finished delivery starts its schedule anew; a
/// retrying one gets an extra attempt now.
#[utoipa::path(tag = "Webhooks", request_body = Option<RetryInput>, responses((status = 202, description = "How many are now due.", body = Retried)))]
#[post("/api/v1/webhooks/{id}/retry")]
pub async fn retry_deliveries(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Resend)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let input: RetryInput = body::parse_optional(&body.text)?;
        let is_bulk = input.delivery_id.is_none();
        let Recovered { queued, overtaken } = actions::retry(&app, caller, &id, input).await?;
        Ok(idempotency::answer(
            StatusCode::ACCEPTED,
            &Retried { retried: queued, overtaken: is_bulk.then_some(overtaken) },
            None,
        ))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// Deliver stored events that this webhook takes and never had
#[utoipa::path(tag = "Webhooks", request_body = ReplayInput, responses(
    (status = 202, description = "How many deliveries were made.", body = Replayed),
    (status = 409, description = "The webhook is disabled, or does not take the one event named."),
))]
#[post("/api/v1/webhooks/{id}/replay")]
pub async fn replay_events(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Resend)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let Recovered { queued, overtaken } = actions::replay(&app, caller, &id, body::parse(&body.text)?).await?;
        Ok(idempotency::answer(StatusCode::ACCEPTED, &Replayed { replayed: queued, overtaken }, None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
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
    caller.require(Action::Resend)?;
    let body = body.event_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let webhook = webhooks::find(&app, caller, Action::Resend, &id).await?;
        let wait = params::query::<TestParams>(&request)?.wait.unwrap_or(false);
        let content = actions::test_content(&app, caller, &webhook, &body::parse_optional(&body.text)?).await?;
        let delivery = actions::test(&app, caller, &webhook, content, wait).await?;
        let status = if wait && !delivery.status.is_waiting() { StatusCode::OK } else { StatusCode::ACCEPTED };
        Ok(idempotency::answer(status, &delivery, Some(&delivery.merchant_id)))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// Show the request that an event would make
///
/// It runs the webhook's scripts, masks the signature, and sends and stores nothing.
#[utoipa::path(tag = "Webhooks", request_body = Option<PreviewInput>, responses((status = 200, description = "The request.", body = Preview)))]
#[post("/api/v1/webhooks/{id}/preview")]
pub async fn preview_request(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Resend)?;
    let input: PreviewInput = body::parse_optional(&body.event_text(&app, &caller).await?.text)?;
    Ok(HttpResponse::Ok().json(preview::run(&app, &caller, &id, input).await?))
}
