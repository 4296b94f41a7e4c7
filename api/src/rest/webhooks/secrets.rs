//! The routes of a webhook's signing secret.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, get, post};

use crate::ops::webhooks;
use crate::ops::webhooks::secret::{self, Rotation, Secret};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;

/// Read a webhook's secret
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "The newest secret.", body = Secret)))]
#[get("/api/v1/webhooks/{id}/secret")]
pub async fn get_secret(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Secret>> {
    secret::read(&app, &caller, &id).await.map(Json)
}

/// Rotate a webhook's secret
#[utoipa::path(tag = "Webhooks", request_body = Option<Rotation>, responses((status = 200, description = "The new secret.", body = Secret)))]
#[post("/api/v1/webhooks/{id}/secret/rotate")]
pub async fn rotate_secret(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let rotation = body::parse_optional(&body.text)?;
        let owner = webhooks::find(&app, caller, Action::Manage, &id).await?.merchant_id;
        Ok(idempotency::answer(StatusCode::OK, &secret::rotate(&app, caller, &id, rotation).await?, Some(&owner)))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}
