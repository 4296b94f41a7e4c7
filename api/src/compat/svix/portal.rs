//! Access to the portal. A link's token also serves as a token for this API, confined as the link is.

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::applications::{self, ApplicationIn};
use super::conventions::{Call, no_content};
use crate::dashboard;
use crate::ops::Action;
use crate::ops::access::sessions::{self, LONGEST_SECONDS, PortalLinkInput};
use crate::problem::{Problem, Result, if_found};
use crate::request::body::{self, Body};
use crate::request::typed::Whole;
use crate::request::{auth, idempotency};

/// What the role `manage` may do, in Svix's words.
const CAPABILITIES: [&str; 4] = ["ViewEndpointSecret", "ManageEndpointSecret", "CreateAttempts", "ManageEndpoint"];

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct AccessIn {
    application: Option<ApplicationIn>,
    feature_flags: Option<Vec<String>>,
    expiry: Option<Whole>,
    read_only: Option<bool>,
    capabilities: Option<Vec<String>>,
    session_id: Option<String>,
}

impl AccessIn {
    /// Never one that allows more than was asked for.
    fn role(&self) -> Result<&'static str> {
        let Some(given) = self.capabilities.as_ref().filter(|_| self.read_only != Some(true)) else {
            return Ok(if self.read_only == Some(true) { "read" } else { "manage" });
        };
        match CAPABILITIES.map(|needed| given.iter().any(|capability| capability == needed)) {
            [true, true, true, true] => Ok("manage"),
            [false, false, true, false] => Ok("support"),
            [false, false, false, false] => Ok("read"),
            _ => Err(Problem::invalid(
                "capabilities",
                format!("must be ViewBase alone, or with CreateAttempts, or with all of {}", CAPABILITIES.join(", ")),
            )),
        }
    }
}

pub async fn grant(call: Call, body: Body) -> Result<HttpResponse> {
    call.caller.require(Action::Administer)?;
    let work = async |call: &Call, input: AccessIn| {
        let (Call { app, caller, request }, role) = (call, Some(input.role()?.to_owned()));
        let merchant = match if_found(applications::find(call, Action::Administer).await)? {
            Some(merchant) => merchant,
            None => applications::make_named(app, caller, &call.path("app"), input.application).await?,
        };
        let link = PortalLinkInput {
            merchant_id: merchant.id.clone(),
            role,
            user: input.session_id,
            features: input.feature_flags.unwrap_or_default(),
            expires_in_seconds: Some(Whole(input.expiry.map_or(LONGEST_SECONDS, |asked| asked.0.min(LONGEST_SECONDS)))),
            ..PortalLinkInput::default()
        };
        let (token, _) = sessions::create_link(app, caller, link).await?;
        let access = json!({"url": dashboard::portal_link(app, request, &token), "token": token});
        Ok(idempotency::answer(StatusCode::OK, &access, Some(&merchant.id)))
    };
    call.once(body, work).await
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct ExpiryIn {
    expiry: Option<Whole>,
    session_ids: Option<Vec<String>>,
}

pub async fn expire_all(call: Call, body: Body) -> Result<HttpResponse> {
    let merchant = applications::find(&call, Action::Administer).await?;
    let ExpiryIn { expiry, session_ids } = body::parse_optional(&body.small_text(&call.app, &call.caller).await?.text)?;
    let (seconds, users) = (expiry.map_or(0, u32::from), session_ids.unwrap_or_default());
    sessions::expire_all(&call.app, &call.caller, &merchant.id, &users, seconds).await.map(no_content)
}

pub async fn log_out(call: Call) -> Result<HttpResponse> {
    if !call.caller.by_link {
        return Err(Problem::forbidden("only a portal token can be logged out; revoke a key instead"));
    }
    sessions::end(&call.app, &auth::presented_key(&call.request)?).await.map(no_content)
}
