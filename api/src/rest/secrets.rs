//! The routes of a webhook's signing secret.

use actix_web::web::{Data, Json, Path};
use actix_web::{get, post};

use crate::body::Body;
use crate::ops::webhooks::secret::{self, Rotation, Secret};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;

/// Read a webhook's secret
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "The newest secret.", body = Secret)))]
#[get("/api/v1/webhooks/{id}/secret")]
pub async fn get_secret(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Secret>> {
    secret::read(&app, &caller, &id).await.map(Json)
}

/// Rotate a webhook's secret
#[utoipa::path(tag = "Webhooks", request_body = Option<Rotation>, responses((status = 200, description = "The new secret.", body = Secret)))]
#[post("/api/v1/webhooks/{id}/secret/rotate")]
pub async fn rotate_secret(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<Json<Secret>> {
    caller.require(Action::Manage)?;
    secret::rotate(&app, &caller, &id, body.optional_json(&app).await?).await.map(Json)
}
