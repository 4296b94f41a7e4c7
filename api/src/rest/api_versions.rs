//! The routes of API versions.

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpResponse, delete, get, put};
use payhook_shared::page::Page;
use payhook_shared::script::ApiVersion;

use crate::ops::api_versions::{self, ApiVersionInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::Body;

/// List API versions
#[utoipa::path(tag = "Event types", responses(
    (status = 200, description = "All of them, by name. For a merchant's key `script` is empty.", body = Page<ApiVersion>),
))]
#[get("/api/v1/api-versions")]
pub async fn list_api_versions(app: Data<App>, caller: Caller) -> Result<Json<Page<ApiVersion>>> {
    Ok(Json(Page { data: api_versions::list(&app, &caller).await?, next_cursor: None }))
}

/// Get an API version
#[utoipa::path(tag = "Event types", responses((status = 200, description = "The version.", body = ApiVersion)))]
#[get("/api/v1/api-versions/{name}")]
pub async fn get_api_version(app: Data<App>, caller: Caller, name: Path<String>) -> Result<Json<ApiVersion>> {
    api_versions::find(&app, &caller, &name).await.map(Json)
}

/// Add an API version, or make its next revision
///
/// The script is first run on each example in the catalogue, and is refused if it fails on one.
#[utoipa::path(tag = "Event types", request_body = ApiVersionInput, responses((status = 200, description = "The version.", body = ApiVersion)))]
#[put("/api/v1/api-versions/{name}")]
pub async fn put_api_version(
    app: Data<App>,
    caller: Caller,
    name: Path<String>,
    body: Body,
) -> Result<Json<ApiVersion>> {
    caller.require(Action::Administer)?;
    api_versions::put(&app, &caller, &name, body.json(&app, &caller).await?).await.map(Json)
}

/// Delete an API version
#[utoipa::path(tag = "Event types", responses(
    (status = 204, description = "It is gone."),
    (status = 409, description = "A merchant or a webhook is pinned to it."),
))]
#[delete("/api/v1/api-versions/{name}")]
pub async fn delete_api_version(app: Data<App>, caller: Caller, name: Path<String>) -> Result<HttpResponse> {
    api_versions::remove(&app, &caller, &name).await.map(|()| HttpResponse::NoContent().finish())
}
