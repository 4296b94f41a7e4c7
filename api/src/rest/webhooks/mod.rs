//! Registering, reading, changing and deleting webhooks.

pub mod providers;
pub mod pull;
pub mod secrets;
pub mod sending;
pub mod signing_keys;

use actix_web::http::StatusCode;
use actix_web::http::header::{ETag, EntityTag, IF_MATCH};
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, patch, post};
use payhook_shared::page::Page;

use crate::ops::webhooks::{self, NewWebhook, Saved, WebhookInput, WebhookParams, WebhookView};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;
use crate::request::params::{self, PageParams};

/// Register a webhook
#[utoipa::path(tag = "Webhooks", request_body = NewWebhook, responses((status = 201, description = "The webhook, with its `secret`.", body = WebhookView)))]
#[post("/api/v1/webhooks")]
pub async fn create_webhook(app: Data<App>, caller: Caller, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let Saved { webhook, warnings } = webhooks::create(&app, caller, body::parse(&body.text)?, |_| Ok(())).await?;
        let secret = Some(webhook.settings.secrets.secret.clone());
        let view = WebhookView { secret, warnings: Some(warnings), ..WebhookView::of(&app, webhook) };
        Ok(idempotency::answer(StatusCode::CREATED, &view, Some(&view.merchant_id)))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// List webhooks
#[utoipa::path(tag = "Webhooks", params(WebhookParams), responses((status = 200, description = "All that the key may see, without secrets.", body = Page<WebhookView>)))]
#[get("/api/v1/webhooks")]
pub async fn search_webhooks(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<WebhookView>>> {
    let page = webhooks::search(&app, &caller, params::query(&request)?).await?;
    Ok(Json(page.map(|webhook| WebhookView::of(&app, webhook))))
}

/// List a merchant's webhooks
#[utoipa::path(tag = "Webhooks", params(PageParams), responses((status = 200, description = "Webhooks, without secrets.", body = Page<WebhookView>)))]
#[get("/api/v1/webhooks/merchant/{merchantId}")]
pub async fn list_webhooks(
    app: Data<App>,
    caller: Caller,
    merchant_id: Path<String>,
    request: HttpRequest,
) -> Result<Json<Page<WebhookView>>> {
    let page = webhooks::list(&app, &caller, Some(&merchant_id), PageParams::of(&request)?).await?;
    Ok(Json(page.map(|webhook| WebhookView::of(&app, webhook))))
}

/// Get a webhook
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "The webhook, without its secret, and its `ETag`.", body = WebhookView)))]
#[get("/api/v1/webhooks/{id}")]
pub async fn get_webhook(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    let (webhook, tag) = webhooks::find_tagged(&app, &caller, Action::Read, &id).await?;
    Ok(HttpResponse::Ok().insert_header(ETag(EntityTag::new_strong(tag))).json(WebhookView::of(&app, webhook)))
}

/// Change, pause or resume a webhook
///
/// A field that is absent keeps its value, and `null` resets it.
#[utoipa::path(tag = "Webhooks", request_body = WebhookInput,
    params(("If-Match" = Option<String>, Header, nullable = false, description = "The `ETag` that the webhook was read with, to change it only if nobody else has.")),
    responses(
        (status = 200, description = "The webhook, with its new `ETag`.", body = WebhookView),
        (status = 412, description = "It has changed since the `ETag` in `If-Match`."),
    ),
)]
#[patch("/api/v1/webhooks/{id}")]
pub async fn update_webhook(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    // A proxy that compresses makes the tag weak, and people drop its quotes.
    let given = Vec::from_iter(
        request.headers().get_all(IF_MATCH).flat_map(|tags| tags.to_str().unwrap_or_default().split(',')),
    );
    let is_expected = |tag: &str| {
        given.is_empty()
            || given.iter().any(|one| [tag, "*"].contains(&one.trim().trim_start_matches("W/").trim_matches('"')))
    };
    let Saved { webhook, warnings } =
        webhooks::update_if(&app, &caller, &id, body.json(&app, &caller).await?, is_expected).await?;
    let tag = ETag(EntityTag::new_strong(webhooks::tag_of(&app, &webhook.settings)));
    Ok(HttpResponse::Ok()
        .insert_header(tag)
        .json(WebhookView { warnings: Some(warnings), ..WebhookView::of(&app, webhook) }))
}

/// Delete a webhook
#[utoipa::path(tag = "Webhooks", responses((status = 204, description = "Its waiting deliveries are cancelled; its log stays readable.")))]
#[delete("/api/v1/webhooks/{id}")]
pub async fn delete_webhook(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    webhooks::remove(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}
