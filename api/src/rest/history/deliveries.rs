//! The routes of the delivery log.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, get, post};
use indexmap::IndexMap;
use payhook_shared::delivery::{Attempt, Delivery};
use payhook_shared::page::Page;
use serde::Serialize;
use utoipa::ToSchema;

use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::history::request::{self, Request};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::idempotency;
use crate::request::params::{self, PageParams};

/// List deliveries
#[utoipa::path(tag = "Deliveries", params(DeliveryParams), responses(
    (status = 200, description = "Deliveries.", body = Page<Delivery>),
    (status = 404, description = "There is no such webhook."),
))]
#[get("/api/v1/deliveries")]
pub async fn list_deliveries(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<Delivery>>> {
    deliveries::list(&app, &caller, params::query(&request)?).await.map(Json)
}

/// List one webhook's deliveries
#[utoipa::path(tag = "Deliveries", params(DeliveryParams), responses(
    (status = 200, description = "Deliveries, even if the webhook is deleted.", body = Page<Delivery>),
))]
#[get("/api/v1/webhooks/{id}/deliveries")]
pub async fn list_webhook_deliveries(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<Json<Page<Delivery>>> {
    caller.require(Action::Read)?;
    let (wanted, id) = (params::query::<DeliveryParams>(&request)?, params::id(&id, "webhook")?);
    if wanted.webhook_id.is_some_and(|other| other != id) {
        return Err(Problem::invalid("webhookId", "is not the webhook in the path"));
    }
    deliveries::list(&app, &caller, DeliveryParams { webhook_id: Some(id), ..wanted }).await.map(Json)
}

/// Get a delivery
#[utoipa::path(tag = "Deliveries", responses((status = 200, description = "The delivery.", body = Delivery)))]
#[get("/api/v1/deliveries/{id}")]
pub async fn get_delivery(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Delivery>> {
    deliveries::find(&app, &caller, Action::Read, &id).await.map(Json)
}

/// List a delivery's attempts
#[utoipa::path(tag = "Deliveries", params(PageParams), responses((status = 200, description = "Attempts.", body = Page<Attempt>)))]
#[get("/api/v1/deliveries/{id}/attempts")]
pub async fn list_attempts(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<Json<Page<Attempt>>> {
    caller.require(Action::Read)?;
    deliveries::attempts(&app, &caller, &id, PageParams::of(&request)?).await.map(Json)
}

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"method": "POST", "url": "https://example.com/hook", "headers": {"Webhook-Id": "evt_1"}, "body": "{}"})))]
struct AttemptRequest {
    method: String,
    url: String,
    /// What is made from a secret is masked, and for a key that may not see secrets the signature too.
    headers: IndexMap<String, String>,
    body: String,
}

/// Get the request that an attempt sent
#[utoipa::path(tag = "Deliveries", responses(
    (status = 200, description = "The request, also after its provider's file has changed.", body = AttemptRequest),
    (status = 409, description = "It cannot be made again, as when its event has been erased."),
))]
#[get("/api/v1/deliveries/{id}/attempts/{number}/request")]
pub async fn get_attempt_request(
    app: Data<App>,
    caller: Caller,
    path: Path<(String, String)>,
) -> Result<Json<AttemptRequest>> {
    let Request { method, headers, content, .. } = request::find(&app, &caller, &path.0, &path.1).await?;
    let content = content.map_err(|cause| Problem::conflict(format!("the request cannot be shown: {cause}")))?;
    Ok(Json(AttemptRequest { method, url: content.url, headers: headers.into_iter().collect(), body: content.body }))
}

/// Cancel a delivery that still waits
#[utoipa::path(tag = "Deliveries", responses(
    (status = 200, description = "The delivery. A request already in flight is not recalled.", body = Delivery),
    (status = 409, description = "It has finished."),
))]
#[post("/api/v1/deliveries/{id}/cancel")]
pub async fn cancel_delivery(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<HttpResponse> {
    caller.require(Action::Resend)?;
    let work = async |caller: &Caller| {
        let delivery = deliveries::cancel(&app, caller, &id).await?;
        Ok(idempotency::answer(StatusCode::OK, &delivery, Some(&delivery.merchant_id)))
    };
    idempotency::respond(&app, &caller, &request, "", work).await
}
