//! Links that sign one merchant in to the dashboard.

use actix_web::http::StatusCode;
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::time::Time;
use serde::Serialize;
use utoipa::ToSchema;

use crate::dashboard;
use crate::ops::access::sessions::{self, PortalLinkInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;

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
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let input: PortalLinkInput = body::parse(&body.text)?;
        let owner = input.merchant_id.trim().to_owned();
        let (token, expires_at) = sessions::create_link(&app, caller, input).await?;
        let url = dashboard::portal_link(&app, &request, &token);
        Ok(idempotency::answer(StatusCode::CREATED, &PortalLink { url, expires_at }, Some(&owner)))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}
