//! Links that sign one merchant in to the dashboard.

use std::time::Duration;

use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::key::Role;
use payhook_shared::store::{Pass, PassKind};
use payhook_shared::time::Time;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::app::App;
use crate::auth::{Action, Caller};
use crate::body::Body;
use crate::dashboard;
use crate::params::within;
use crate::problem::{Problem, Result};

const DEFAULT_SECONDS: u32 = 15 * 60;
const LONGEST_SECONDS: u32 = 24 * 3600;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"merchantId": "shop-1"})))]
struct PortalLinkInput {
    #[schema(min_length = 1, max_length = 128)]
    merchant_id: String,
    /// `manage` unless set, or `read`.
    #[schema(pattern = "^(manage|read)$")]
    role: Option<String>,
    /// 900 unless set.
    #[schema(minimum = 1, maximum = 86400)]
    expires_in_seconds: Option<u32>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct PortalLink {
    /// Whoever opens it before `expiresAt` is signed in.
    url: String,
    expires_at: Time,
}

/// Make a link that signs one merchant in to the dashboard
///
/// Revoking the key that made it ends the link and its sessions.
#[utoipa::path(tag = "Keys", request_body = PortalLinkInput, responses((status = 201, description = "The link.", body = PortalLink)))]
#[post("/api/v1/portal-links")]
pub async fn create_portal_link(
    app: Data<App>,
    caller: Caller,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Administer)?;
    let input: PortalLinkInput = body.json(&app).await?;
    let merchant_id = caller.require_merchant(Action::Administer, Some(&input.merchant_id))?;
    let Ok(role @ (Role::Manage | Role::Read)) = input.role.as_deref().map_or(Ok(Role::Manage), str::parse) else {
        return Err(Problem::invalid("role", "must be manage or read"));
    };
    let seconds = within("expiresInSeconds", input.expires_in_seconds.unwrap_or(DEFAULT_SECONDS), 1, LONGEST_SECONDS)?;
    let expires_at = app.store.clock().now() + Duration::from_secs(seconds.into());
    let pass = Pass { key_hash: caller.key_hash, role, merchant_id: Some(merchant_id), expires_at };
    let token = app.store.issue_pass(PassKind::Link, &pass).await?;
    let url = format!("{}/dashboard/portal?token={token}", dashboard::origin(&app, &request));
    Ok(HttpResponse::Created().json(PortalLink { url, expires_at }))
}
