//! The routes of what the outbox and the sources have set aside.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post};
use payhook_shared::event::EventInput;
use payhook_shared::page::Page;
use payhook_shared::store::{Accepted, RejectedRow};

use crate::ops::{Action, App, Caller, rejected};
use crate::problem::Result;
use crate::request::body::Body;
use crate::request::idempotency;
use crate::request::params::PageParams;

/// List outbox rows that could not become events
#[utoipa::path(tag = "Operators", params(PageParams), responses((status = 200, description = "Each with its reason.", body = Page<RejectedRow>)))]
#[get("/api/v1/outbox/rejected")]
pub async fn list_rejected_outbox_rows(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
) -> Result<Json<Page<RejectedRow>>> {
    caller.require(Action::Oversee)?;
    Ok(Json(rejected::list(&app, &caller, PageParams::of(&request)?).await?))
}

/// Get a rejected row, with nothing cut
#[utoipa::path(tag = "Operators", responses((status = 200, description = "The row.", body = RejectedRow)))]
#[get("/api/v1/outbox/rejected/{id}")]
pub async fn get_rejected_row(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<RejectedRow>> {
    rejected::find(&app, &caller, Action::Oversee, &id).await.map(Json)
}

/// Publish a rejected row again
///
/// With no body it is published as it is; a body is the event to publish in its place. The row is then deleted.
#[utoipa::path(tag = "Operators", request_body = Option<EventInput>, responses(
    (status = 202, description = "The event.", body = Accepted),
    (status = 409, description = "An earlier event has its `id`."),
))]
#[post("/api/v1/outbox/rejected/{id}/publish")]
pub async fn publish_rejected_row(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.event_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let corrected = Some(body.text.trim()).filter(|text| !["", "{}"].contains(text));
        let accepted = rejected::publish(&app, caller, &id, corrected).await?;
        Ok(idempotency::answer(StatusCode::ACCEPTED, &accepted, Some(&accepted.merchant_id)))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// Delete a rejected row
#[utoipa::path(tag = "Operators", responses((status = 204, description = "It is gone.")))]
#[delete("/api/v1/outbox/rejected/{id}")]
pub async fn delete_rejected_row(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    rejected::remove(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}
