//! QIWI's hook routes: a view of a merchant's ordinary `qiwi` webhook.

use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, http::StatusCode, post, put};
use payhook_shared::filter::Filter;
use payhook_shared::webhook::Webhook;
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};
use uuid::Uuid;

use crate::ops::webhooks::actions::{self, TestInput};
use crate::ops::webhooks::secret::{self, Rotation};
use crate::ops::webhooks::{self, WebhookInput, WebhookView};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::typed::Whole;
use crate::request::{idempotency, params};

const PROVIDER: &str = "qiwi";
const URL_LENGTH: usize = 100;

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Registration {
    #[param(minimum = 1, maximum = 1)]
    hook_type: u32,
    /// The URL to notify.
    #[param(max_length = 100, example = "https://example.com/hook")]
    param: String,
    /// 0 for incoming payments, 1 for outgoing, 2 for both.
    #[param(maximum = 2)]
    txn_type: u32,
    /// Required unless the key is one merchant's.
    merchant_id: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Owner {
    /// Required unless the key is one merchant's.
    merchant_id: Option<String>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct QiwiHook {
    /// The webhook's id.
    hook_id: Uuid,
    #[schema(inline)]
    hook_parameters: HookParameters,
    #[schema(examples("WEB"))]
    hook_type: &'static str,
    #[schema(inline)]
    txn_type: Direction,
}

#[derive(Serialize, ToSchema)]
struct HookParameters {
    url: String,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
enum Direction {
    In,
    Out,
    Both,
}

#[derive(Serialize, ToSchema)]
struct QiwiKey {
    /// Base64.
    key: String,
}

#[derive(Serialize, ToSchema)]
struct QiwiResponse {
    #[schema(examples("Webhook sent"))]
    response: &'static str,
}

impl QiwiHook {
    fn of(app: &App, webhook: Webhook) -> Self {
        let filter = webhook.settings.filter.as_deref().and_then(|filter| Filter::parse(filter).ok());
        let takes =
            |kind: &str| filter.as_ref().is_none_or(|filter| filter.matches(&json!({"type": kind}).to_string()));
        let txn_type = match (takes("IN"), takes("OUT")) {
            (true, false) => Direction::In,
            (false, true) => Direction::Out,
            _ => Direction::Both,
        };
        let hook_id = webhook.id;
        let hook_parameters = HookParameters { url: WebhookView::of(app, webhook).url };
        Self { hook_id, hook_parameters, hook_type: "WEB", txn_type }
    }
}

/// The oldest, if the main API has registered several.
async fn active_hook(app: &App, caller: &Caller, action: Action, request: &HttpRequest) -> Result<Webhook> {
    caller.require(action)?;
    let merchant_id = caller.require_merchant(action, params::query::<Owner>(request)?.merchant_id.as_deref())?;
    webhooks::of_provider(app, caller, &merchant_id, PROVIDER).await?.into_iter().next().ok_or_else(|| {
        let detail = "the merchant has no QIWI hook; register one with PUT /payment-notifier/v1/hooks";
        Problem::new(StatusCode::NOT_FOUND, "not_found", detail)
    })
}

async fn hook_by_id(app: &App, caller: &Caller, id: &str) -> Result<Webhook> {
    let webhook = webhooks::find(app, caller, Action::Manage, id).await?;
    if webhook.settings.provider == PROVIDER { Ok(webhook) } else { Err(Problem::not_found("QIWI hook")) }
}

/// Register the merchant's one QIWI hook
#[utoipa::path(tag = "QIWI", params(Registration), responses((status = 200, description = "The hook.", body = QiwiHook)))]
#[put("/payment-notifier/v1/hooks")]
pub async fn register_qiwi_hook(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<QiwiHook>> {
    caller.require(Action::Manage)?;
    let Registration { hook_type, param: url, txn_type, merchant_id } = params::query(&request)?;
    if hook_type != 1 {
        return Err(Problem::invalid("hookType", "must be 1"));
    }
    if url.chars().count() > URL_LENGTH {
        return Err(Problem::invalid("param", format!("is longer than {URL_LENGTH} characters")));
    }
    app.rules().url("param", &url)?;
    let filter = match txn_type {
        0 => Some(json!({"type": "IN"})),
        1 => Some(json!({"type": "OUT"})),
        2 => None,
        _ => return Err(Problem::invalid("txnType", "must be 0 (incoming), 1 (outgoing) or 2 (both)")),
    };
    let input = WebhookInput {
        merchant_id,
        url: Some(Some(url)),
        events: Some(Some(vec!["*".to_owned()])),
        provider: Some(Some(PROVIDER.to_owned())),
        filter: Some(filter.and_then(|filter| serde_json::value::to_raw_value(&filter).ok())),
        ..WebhookInput::default()
    };
    let only_one = |others: &[String]| match others.iter().any(|provider| provider == PROVIDER) {
        true => Err(Problem::new(
            StatusCode::UNPROCESSABLE_ENTITY,
            "hook_exists",
            "the merchant already has a QIWI hook; delete it to register another",
        )),
        false => Ok(()),
    };
    Ok(Json(QiwiHook::of(&app, webhooks::create(&app, &caller, input, only_one).await?.webhook)))
}

/// Get the merchant's QIWI hook
#[utoipa::path(tag = "QIWI", params(Owner), responses(
    (status = 200, description = "The hook.", body = QiwiHook),
    (status = 404, description = "The merchant has none."),
))]
#[get("/payment-notifier/v1/hooks/active")]
pub async fn get_qiwi_hook(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<QiwiHook>> {
    Ok(Json(QiwiHook::of(&app, active_hook(&app, &caller, Action::Read, &request).await?)))
}

/// Send QIWI's empty test notification
#[utoipa::path(tag = "QIWI", params(Owner), responses(
    (status = 200, description = "It is queued.", body = QiwiResponse),
    (status = 404, description = "The merchant has no hook."),
))]
#[get("/payment-notifier/v1/hooks/test")]
pub async fn test_qiwi_hook(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<QiwiResponse>> {
    let webhook = active_hook(&app, &caller, Action::Resend, &request).await?;
    let content = actions::sample_content(&app, &webhook, &TestInput::default())?;
    actions::test(&app, &caller, &webhook, content, false).await?;
    Ok(Json(QiwiResponse { response: "Webhook sent" }))
}

/// Delete a QIWI hook
#[utoipa::path(tag = "QIWI", responses((status = 200, description = "It is deleted.", body = QiwiResponse)))]
#[delete("/payment-notifier/v1/hooks/{hookId}")]
pub async fn delete_qiwi_hook(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<QiwiResponse>> {
    hook_by_id(&app, &caller, &id).await?;
    webhooks::remove(&app, &caller, &id).await?;
    Ok(Json(QiwiResponse { response: "Hook deleted" }))
}

/// Read a QIWI hook's key
#[utoipa::path(tag = "QIWI", responses((status = 201, description = "The key.", body = QiwiKey)))]
#[get("/payment-notifier/v1/hooks/{hookId}/key")]
pub async fn get_qiwi_key(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    hook_by_id(&app, &caller, &id).await?;
    Ok(HttpResponse::Created().json(QiwiKey { key: secret::read(&app, &caller, &id).await?.secret }))
}

/// Replace a QIWI hook's key
#[utoipa::path(tag = "QIWI", responses((status = 201, description = "The new key.", body = QiwiKey)))]
#[post("/payment-notifier/v1/hooks/{hookId}/newkey")]
pub async fn replace_qiwi_key(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let work = async |caller: &Caller| {
        let owner = hook_by_id(&app, caller, &id).await?.merchant_id;
        // In QIWI's API a new key signs at once.
        let key =
            secret::rotate(&app, caller, &id, Rotation { secret: None, overlap_seconds: Some(Whole(0)) }).await?.secret;
        Ok(idempotency::answer(StatusCode::CREATED, &QiwiKey { key }, Some(&owner)))
    };
    idempotency::respond(&app, &caller, &request, "", work).await
}
