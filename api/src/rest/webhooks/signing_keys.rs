//! The routes of the private keys that providers sign with.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post};
use payhook_shared::page::Page;
use payhook_shared::signing_key::PublicKey;

use crate::ops::webhooks::signing_keys::{self, Jwks, KeyRotation, SigningKeyInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;

/// Create or import a signing key
#[utoipa::path(tag = "Keys", request_body = SigningKeyInput, responses(
    (status = 201, description = "Its public half. The private one is never read back.", body = PublicKey),
    (status = 409, description = "The name is taken."),
))]
#[post("/api/v1/signing-keys")]
pub async fn create_signing_key(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let key = signing_keys::create(&app, caller, body::parse(&body.text)?).await?;
        Ok(idempotency::answer(StatusCode::CREATED, &key, None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// List signing keys
#[utoipa::path(tag = "Keys", responses((status = 200, description = "All of them, on one page.", body = Page<PublicKey>)))]
#[get("/api/v1/signing-keys")]
pub async fn list_signing_keys(app: Data<App>, caller: Caller) -> Result<Json<Page<PublicKey>>> {
    Ok(Json(Page { data: signing_keys::list(&app, &caller).await?, next_cursor: None }))
}

/// Rotate a signing key, named by its id or its name
#[utoipa::path(tag = "Keys", request_body = Option<KeyRotation>, responses(
    (status = 200, description = "The new key, which has a new id.", body = PublicKey),
))]
#[post("/api/v1/signing-keys/{id}/rotate")]
pub async fn rotate_signing_key(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let key = signing_keys::rotate(&app, caller, &id, body::parse_optional(&body.text)?).await?;
        Ok(idempotency::answer(StatusCode::OK, &key, None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// Delete a signing key, named by its id or its name
#[utoipa::path(tag = "Keys", responses(
    (status = 204, description = "It signs no more, and has left the JWKS."),
    (status = 409, description = "Webhooks sign with it."),
))]
#[delete("/api/v1/signing-keys/{id}")]
pub async fn delete_signing_key(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    signing_keys::remove(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}

/// Read the public signing keys
#[utoipa::path(tag = "Service", security(()), responses((status = 200, description = "A JSON Web Key Set.", body = Jwks)))]
#[get("/.well-known/jwks.json")]
pub async fn get_jwks(app: Data<App>) -> Result<Json<Jwks>> {
    signing_keys::jwks(&app, true).await.map(Json)
}

/// Read the public keys that sign test data
#[utoipa::path(tag = "Service", security(()), responses((status = 200, description = "A JSON Web Key Set.", body = Jwks)))]
#[get("/.well-known/jwks-test.json")]
pub async fn get_test_jwks(app: Data<App>) -> Result<Json<Jwks>> {
    signing_keys::jwks(&app, false).await.map(Json)
}
