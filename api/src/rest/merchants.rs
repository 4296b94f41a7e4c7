//! The routes of merchants.

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, put};
use payhook_shared::page::Page;
use payhook_shared::store::Merchant;
use serde::Deserialize;
use utoipa::IntoParams;

use crate::ops::merchants::{self, MerchantInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::Body;
use crate::request::params;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct MerchantParams {
    /// Part of the id or name, in either case.
    search: Option<String>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    limit: Option<u32>,
    cursor: Option<String>,
}

/// List merchants
#[utoipa::path(tag = "Operators", params(MerchantParams), responses((status = 200, description = "Merchants.", body = Page<Merchant>)))]
#[get("/api/v1/merchants")]
pub async fn list_merchants(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<Merchant>>> {
    caller.require(Action::Oversee)?;
    let MerchantParams { search, limit, cursor } = params::query(&request)?;
    Ok(Json(merchants::list(&app, &caller, search.as_deref(), params::paging(limit, cursor.as_deref())?).await?))
}

/// Get a merchant
#[utoipa::path(tag = "Operators", responses((status = 200, description = "The merchant.", body = Merchant)))]
#[get("/api/v1/merchants/{id}")]
pub async fn get_merchant(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<Merchant>> {
    merchants::find(&app, &caller, &id).await.map(Json)
}

/// Set a merchant's profile
///
/// A field that is absent keeps its value, and `null` resets it.
#[utoipa::path(tag = "Operators", request_body = MerchantInput, responses((status = 200, description = "The merchant.", body = Merchant)))]
#[put("/api/v1/merchants/{id}")]
pub async fn put_merchant(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<Json<Merchant>> {
    caller.require(Action::Manage)?;
    merchants::put(&app, &caller, &id, body.json(&app, &caller).await?, |_| Ok(())).await.map(Json)
}

/// Erase a merchant
#[utoipa::path(tag = "Operators", responses(
    (status = 202, description = "Its keys and webhooks are gone, and its events and logs go in the background."),
    (status = 404, description = "There is no such merchant, or its erasure has finished."),
))]
#[delete("/api/v1/merchants/{id}")]
pub async fn erase_merchant(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    merchants::erase(&app, &caller, &id).await.map(|()| HttpResponse::Accepted().finish())
}
