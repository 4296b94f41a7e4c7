//! Registering, reading, changing and deleting webhooks.

pub mod actions;
mod headers;
mod input;
pub mod secret;
mod view;

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, patch, post};
use payhook_shared::page::{Page, Paging};
use payhook_shared::webhook::{Settings, Webhook};

use self::input::NewWebhook;
pub use self::input::{DEFAULT_PROVIDER, WebhookInput};
pub use self::view::WebhookView;
use crate::app::App;
use crate::auth::{Action, Caller};
use crate::body::Body;
use crate::params::{self, PageParams};
use crate::problem::{Problem, Result};

/// `admit` sees the providers of the merchant's other webhooks, and may refuse one more.
pub async fn create(
    app: &App,
    caller: &Caller,
    input: WebhookInput,
    admit: impl FnOnce(&[String]) -> Result<()>,
) -> Result<Webhook> {
    let merchant_id = caller.require_merchant(Action::Manage, input.merchant_id.as_deref())?;
    let mut settings = Settings::new(DEFAULT_PROVIDER);
    input.apply(app, &mut settings)?;
    let most = app.rules().limits.max_webhooks;
    let admit = |others: &[String]| match others.len() < most {
        true => admit(others),
        false => Err(Problem::invalid(
            "merchantId",
            format!("already has {most} webhooks, the most allowed (--max-webhooks)"),
        )),
    };
    app.store.create_webhook(&merchant_id, settings, admit).await
}

pub async fn list(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Webhook>> {
    Ok(app.store.webhooks(&caller.require_for(Action::Read, merchant_id)?, paging).await?)
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<Webhook> {
    let found = app.store.webhook(&caller.require(action)?, params::id(id, "webhook")?).await?;
    found.filter(|webhook| !webhook.deleted && !webhook.settings.hidden).ok_or_else(|| Problem::not_found("webhook"))
}

/// Changes the webhook's settings while nothing else can.
async fn change(
    app: &App,
    caller: &Caller,
    id: &str,
    edit: impl FnOnce(&mut Settings) -> Result<()>,
) -> Result<Webhook> {
    let (scope, gone) = (caller.require(Action::Manage)?, || Problem::not_found("webhook"));
    let edit = |settings: &mut Settings| if settings.hidden { Err(gone()) } else { edit(settings) };
    app.store.update_webhook(&scope, params::id(id, "webhook")?, edit).await?.ok_or_else(gone)
}

pub async fn update(app: &App, caller: &Caller, id: &str, input: WebhookInput) -> Result<Webhook> {
    if let Some(named) = &input.merchant_id
        && find(app, caller, Action::Manage, id).await?.merchant_id
            != caller.require_merchant(Action::Manage, Some(named))?
    {
        return Err(Problem::invalid("merchantId", "cannot be changed"));
    }
    change(app, caller, id, |settings| input.apply(app, settings)).await
}

pub async fn remove(app: &App, caller: &Caller, id: &str) -> Result<()> {
    let scope = caller.require(Action::Manage)?;
    if app.store.delete_webhook(&scope, params::id(id, "webhook")?).await? {
        Ok(())
    } else {
        Err(Problem::not_found("webhook"))
    }
}

/// Register a webhook
#[utoipa::path(tag = "Webhooks", request_body = NewWebhook, responses((status = 201, description = "The webhook, with its `secret`.", body = WebhookView)))]
#[post("/api/v1/webhooks")]
pub async fn create_webhook(app: Data<App>, caller: Caller, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let webhook = create(&app, &caller, body.json(&app).await?, |_| Ok(())).await?;
    Ok(HttpResponse::Created()
        .json(WebhookView { secret: Some(webhook.settings.secrets.secret.clone()), ..WebhookView::of(&app, webhook) }))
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
    let page = list(&app, &caller, Some(&merchant_id), PageParams::of(&request)?).await?;
    Ok(Json(page.map(|webhook| WebhookView::of(&app, webhook))))
}

/// Get a webhook
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "The webhook, without its secret.", body = WebhookView)))]
#[get("/api/v1/webhooks/{id}")]
pub async fn get_webhook(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<WebhookView>> {
    Ok(Json(WebhookView::of(&app, find(&app, &caller, Action::Read, &id).await?)))
}

/// Change, pause or resume a webhook
///
/// A field that is absent keeps its value, and `null` resets it.
#[utoipa::path(tag = "Webhooks", request_body = WebhookInput, responses((status = 200, description = "The webhook.", body = WebhookView)))]
#[patch("/api/v1/webhooks/{id}")]
pub async fn update_webhook(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<Json<WebhookView>> {
    caller.require(Action::Manage)?;
    Ok(Json(WebhookView::of(&app, update(&app, &caller, &id, body.json(&app).await?).await?)))
}

/// Delete a webhook
#[utoipa::path(tag = "Webhooks", responses((status = 204, description = "Its waiting deliveries are cancelled; its log stays readable.")))]
#[delete("/api/v1/webhooks/{id}")]
pub async fn delete_webhook(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    remove(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}
