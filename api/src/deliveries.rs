//! The delivery log.

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, get, post};
use payhook_shared::delivery::{Attempt, Delivery, DeliveryStatus};
use payhook_shared::page::Page;
use payhook_shared::store::{DeliveryFilter, EventFilter};
use payhook_shared::time::Time;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use crate::app::App;
use crate::auth::{Action, Caller};
use crate::params::{self, PageParams};
use crate::problem::{Problem, Result};

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DeliveryParams {
    pub merchant_id: Option<String>,
    pub webhook_id: Option<Uuid>,
    #[param(inline)]
    pub status: Option<DeliveryStatus>,
    pub event_type: Option<String>,
    pub event_id: Option<String>,
    /// Of events accepted at this time or later.
    #[param(inline)]
    pub since: Option<Time>,
    /// Of events accepted before this time.
    #[param(inline)]
    pub until: Option<Time>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

pub async fn list(app: &App, caller: &Caller, wanted: DeliveryParams) -> Result<Page<Delivery>> {
    let mut scope = caller.require_for(Action::Read, wanted.merchant_id.as_deref())?;
    let mut webhook_number = None;
    if let Some(id) = wanted.webhook_id {
        // A deleted webhook's log stays readable.
        let webhook = app.store.webhook(&scope, id).await?.ok_or_else(|| Problem::not_found("webhook"))?;
        (scope, webhook_number) = (payhook_shared::key::Scope::Merchant(webhook.merchant_id), Some(webhook.number));
    }
    let event = EventFilter {
        id: crate::events::stored_id(app, &scope, wanted.event_id).await?,
        event_type: wanted.event_type,
        period: params::period(wanted.since, wanted.until)?,
    };
    let filter = DeliveryFilter { webhook_number, status: wanted.status, event };
    Ok(app.store.deliveries(&scope, &filter, params::paging(wanted.limit, wanted.cursor.as_deref())?).await?)
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<Delivery> {
    let scope = caller.require(action)?;
    app.store.delivery(&scope, params::id(id, "delivery")?).await?.ok_or_else(|| Problem::not_found("delivery"))
}

pub async fn cancel(app: &App, caller: &Caller, id: &str) -> Result<Delivery> {
    app.store.cancel_delivery(&find(app, caller, Action::Manage, id).await?).await?.then_some(()).ok_or_else(|| {
        Problem::conflict("the delivery has finished; only one that is pending or retrying can be cancelled")
    })?;
    find(app, caller, Action::Manage, id).await
}

/// List deliveries
#[utoipa::path(tag = "Deliveries", params(DeliveryParams), responses(
    (status = 200, description = "Deliveries.", body = Page<Delivery>),
    (status = 404, description = "There is no such webhook."),
))]
#[get("/api/v1/deliveries")]
pub async fn list_deliveries(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<Delivery>>> {
    list(&app, &caller, params::query(&request)?).await.map(Json)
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
    list(&app, &caller, DeliveryParams { webhook_id: Some(id), ..wanted }).await.map(Json)
}

/// Get a delivery
#[utoipa::path(tag = "Deliveries", responses((status = 200, description = "The delivery.", body = Delivery)))]
#[get("/api/v1/deliveries/{id}")]
pub async fn get_delivery(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Delivery>> {
    find(&app, &caller, Action::Read, &id).await.map(Json)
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
    let delivery = find(&app, &caller, Action::Read, &id).await?;
    Ok(Json(app.store.attempts(&delivery, PageParams::of(&request)?).await?))
}

/// Cancel a delivery that still waits
#[utoipa::path(tag = "Deliveries", responses(
    (status = 200, description = "The delivery. A request already in flight is not recalled.", body = Delivery),
    (status = 409, description = "It has finished."),
))]
#[post("/api/v1/deliveries/{id}/cancel")]
pub async fn cancel_delivery(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Delivery>> {
    cancel(&app, &caller, &id).await.map(Json)
}
