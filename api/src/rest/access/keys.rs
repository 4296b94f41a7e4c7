//! The routes of API keys.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post};
use payhook_shared::key::Key;
use payhook_shared::page::Page;
use serde::Deserialize;
use utoipa::ToSchema;

use crate::ops::access::keys::{self, CreatedKey, KeyInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;
use crate::request::params::{self, MerchantPageParams};

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"key": "phk_the-one-that-leaked"})))]
struct Revocation {
    key: String,
}

/// Create or import a key
#[utoipa::path(tag = "Keys", request_body = KeyInput, responses(
    (status = 201, description = "The key.", body = CreatedKey),
    (status = 409, description = "The imported key is already in use."),
))]
#[post("/api/v1/keys")]
pub async fn create_key(app: Data<App>, caller: Caller, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let created = keys::create(&app, caller, body::parse(&body.text)?).await?;
        Ok(idempotency::answer(StatusCode::CREATED, &created, created.stored.merchant_id.as_deref()))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// List keys
#[utoipa::path(tag = "Keys", params(MerchantPageParams), responses((status = 200, description = "Keys, without their text.", body = Page<Key>)))]
#[get("/api/v1/keys")]
pub async fn list_keys(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<Key>>> {
    let wanted: MerchantPageParams = params::query(&request)?;
    keys::list(&app, &caller, wanted.merchant_id.as_deref(), wanted.paging()?).await.map(Json)
}

/// Revoke a key
#[utoipa::path(tag = "Keys", responses((status = 204, description = "It is refused from now on, on every node.")))]
#[delete("/api/v1/keys/{id}")]
pub async fn revoke_key(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    keys::revoke(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}

/// Revoke a key by its value
#[utoipa::path(tag = "Keys", request_body = Revocation, responses(
    (status = 204, description = "It is refused from now on. The audit log says which it was."),
    (status = 404, description = "No key has this value."),
    (status = 409, description = "It is the key in PAYHOOK_ADMIN_KEY."),
))]
#[post("/api/v1/keys/revoke")]
pub async fn revoke_key_by_value(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        keys::revoke_by_value(&app, caller, &body::parse::<Revocation>(&body.text)?.key).await?;
        Ok(idempotency::answer(StatusCode::NO_CONTENT, &(), None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}
