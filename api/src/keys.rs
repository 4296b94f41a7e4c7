//! API keys.

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post};
use payhook_shared::key::{Key, NewKey, Role};
use payhook_shared::page::{Page, Paging};
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::app::App;
use crate::auth::{Action, Caller};
use crate::body::Body;
use crate::params;
use crate::problem::{Problem, Result};

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"role": "manage", "merchantId": "shop-1", "name": "Back office"})))]
pub struct KeyInput {
    pub role: Role,
    /// Confines the key to one merchant. Required for `manage`; not allowed for `admin`.
    pub merchant_id: Option<String>,
    /// Imports a key that its holder already has.
    pub key: Option<String>,
    pub name: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct CreatedKey {
    /// Shown only here: it is stored hashed.
    pub key: String,
    #[serde(flatten)]
    pub stored: Key,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct KeyParams {
    merchant_id: Option<String>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    limit: Option<u32>,
    cursor: Option<String>,
}

pub async fn create(app: &App, caller: &Caller, input: KeyInput) -> Result<CreatedKey> {
    caller.require(Action::Administer)?;
    let new = NewKey::new(input.role, input.merchant_id.as_deref(), input.name.as_deref(), input.key.as_deref())?;
    let (key, in_use) = (new.text.expose_secret().to_owned(), || Problem::conflict("`key` is already in use"));
    if app.admin_hash == Some(app.store.hash_key(&key)) {
        return Err(in_use());
    }
    Ok(CreatedKey { key, stored: app.store.create_key(&new).await?.ok_or_else(in_use)? })
}

pub async fn list(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Key>> {
    let scope = caller.require_for(Action::Administer, merchant_id)?;
    Ok(app.store.keys(scope.merchant_id(), paging).await?)
}

pub async fn revoke(app: &App, caller: &Caller, id: &str) -> Result<()> {
    caller.require(Action::Administer)?;
    if app.store.revoke_key(params::id(id, "key")?).await? { Ok(()) } else { Err(Problem::not_found("key")) }
}

/// Create or import a key
#[utoipa::path(tag = "Keys", request_body = KeyInput, responses(
    (status = 201, description = "The key.", body = CreatedKey),
    (status = 409, description = "The imported key is already in use."),
))]
#[post("/api/v1/keys")]
pub async fn create_key(app: Data<App>, caller: Caller, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    Ok(HttpResponse::Created().json(create(&app, &caller, body.json(&app).await?).await?))
}

/// List keys
#[utoipa::path(tag = "Keys", params(KeyParams), responses((status = 200, description = "Keys, without their text.", body = Page<Key>)))]
#[get("/api/v1/keys")]
pub async fn list_keys(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<Key>>> {
    let KeyParams { merchant_id, limit, cursor } = params::query(&request)?;
    list(&app, &caller, merchant_id.as_deref(), params::paging(limit, cursor.as_deref())?).await.map(Json)
}

/// Revoke a key
#[utoipa::path(tag = "Keys", responses((status = 204, description = "It is refused from now on, on every node.")))]
#[delete("/api/v1/keys/{id}")]
pub async fn revoke_key(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    revoke(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}
