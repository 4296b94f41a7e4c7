//! Portal links, and sessions of the dashboard.

use std::time::Duration;

use payhook_shared::audit::Actor;
use payhook_shared::input;
use payhook_shared::key::Role;
use payhook_shared::mode::Mode;
use payhook_shared::store::{Pass, PassKind};
use payhook_shared::time::Time;
use serde::Deserialize;
use url::Url;
use utoipa::ToSchema;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params::within;
use crate::request::typed::Whole;

const SESSION_LIFETIME: Duration = Duration::from_secs(12 * 3600);
const DEFAULT_SECONDS: u32 = 15 * 60;
pub const LONGEST_SECONDS: u32 = 24 * 3600;

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"merchantId": "shop-1"})))]
pub struct PortalLinkInput {
    #[schema(min_length = 1, max_length = 128)]
    pub merchant_id: String,
    /// `manage` unless set, or `support` or `read`.
    #[schema(pattern = "^(manage|support|read)$")]
    pub role: Option<String>,
    /// Confines the visitor to live or to test data. The caller's own unless set.
    pub mode: Option<Mode>,
    /// Who is signing in, for the audit log.
    pub user: Option<String>,
    /// The way back to the platform, which the portal shows as a link.
    pub return_url: Option<String>,
    #[serde(skip)]
    pub features: Vec<String>,
    /// 900 unless set.
    #[schema(minimum = 1, maximum = 86400)]
    #[schema(value_type = Option<u32>)]
    pub expires_in_seconds: Option<Whole>,
}

/// Gives the link's token, and when it expires.
pub async fn create_link(app: &App, caller: &Caller, input: PortalLinkInput) -> Result<(String, Time)> {
    let merchant_id = caller.require_merchant(Action::Administer, Some(&input.merchant_id))?;
    let Ok(role @ (Role::Manage | Role::Support | Role::Read)) =
        input.role.as_deref().map_or(Ok(Role::Manage), str::parse)
    else {
        return Err(Problem::invalid("role", "must be manage, support or read"));
    };
    let seconds =
        within("expiresInSeconds", input.expires_in_seconds.map_or(DEFAULT_SECONDS, u32::from), 1, LONGEST_SECONDS)?;
    let expires_at = app.now() + Duration::from_secs(seconds.into());
    let mode = caller.grant_mode(input.mode, Mode::Both)?;
    let pass = Pass {
        key_hash: caller.key_hash,
        key_id: caller.key_id,
        role,
        mode,
        merchant_id: Some(merchant_id),
        user: input.user.as_deref().map(|user| input::line("user", user, 255)).transpose()?.map(str::to_owned),
        return_url: input.return_url.as_deref().map(check_return_url).transpose()?,
        features: input.features,
        expires_at,
    };
    Ok((caller.store(app).issue_pass(PassKind::Link, &pass).await?, expires_at))
}

fn check_return_url(text: &str) -> Result<String> {
    let url =
        Url::parse(input::line("returnUrl", text, 2048)?).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.map(Into::into).ok_or_else(|| Problem::invalid("returnUrl", "must be a whole URL that starts with https://"))
}

/// Who holds a token. Looks the key behind it up each time, so that revoking that signs out at once.
async fn holder(app: &App, kind: PassKind, token: &str) -> Result<Caller> {
    let pass = app.store.find_pass(kind, token).await?.ok_or_else(|| Problem::unauthorized("sign in first"))?;
    let mut behind = match app.config.oidc.as_ref().is_some_and(|oidc| oidc.standing(app) == pass.key_hash) {
        true => Caller::operator(
            pass.key_hash,
            Actor::named(if pass.merchant_id.is_some() { "portal link" } else { Actor::OIDC }),
        ),
        false => Caller::identify(app, pass.key_hash).await?,
    };
    behind.actor.user = pass.user;
    if behind.key_id != pass.key_id {
        return Err(super::caller::unknown_key());
    }
    let by_link = behind.merchant_id != pass.merchant_id;
    let Pass { role, mode, merchant_id, return_url, features, .. } = pass;
    Ok(Caller { by_link, role, mode, merchant_id, return_url, features, ..behind })
}

pub async fn holder_of_link(app: &App, token: &str) -> Result<Caller> {
    holder(app, PassKind::Link, token).await
}

pub async fn holder_of_session(app: &App, token: &str) -> Result<Caller> {
    holder(app, PassKind::Session, token).await
}

/// Gives the session's token.
pub async fn start_session(app: &App, caller: &Caller) -> Result<String> {
    caller.throttle(app)?;
    caller.require(Action::Read)?;
    let (merchant_id, expires_at) = (caller.merchant_id.clone(), app.now() + SESSION_LIFETIME);
    let pass = Pass {
        key_hash: caller.key_hash,
        key_id: caller.key_id,
        role: caller.role,
        mode: caller.mode,
        merchant_id,
        user: caller.actor.user.clone(),
        return_url: caller.return_url.clone(),
        features: caller.features.clone(),
        expires_at,
    };
    Ok(caller.store(app).issue_pass(PassKind::Session, &pass).await?)
}

/// The way back to the platform, also for a link or a session that has lately ended.
pub async fn return_url(app: &App, token: &str) -> Result<Option<String>> {
    Ok(if token.is_empty() { None } else { app.store.return_url(token).await? })
}

/// Ends the merchant's links and sessions within so many seconds: those of `users`, or with none all.
pub async fn expire_all(app: &App, caller: &Caller, merchant_id: &str, users: &[String], seconds: u32) -> Result<()> {
    let merchant_id = caller.require_merchant(Action::Administer, Some(merchant_id))?;
    let users = users.iter().map(|user| input::line("sessionIds", user, 255)).collect::<Result<Vec<_>, _>>()?;
    Ok(caller.store(app).expire_passes(&merchant_id, &users, app.now() + Duration::from_secs(seconds.into())).await?)
}

/// Whoever holds the token of a session or a link may end it.
pub async fn end(app: &App, token: &str) -> Result<()> {
    Ok(app.store.end_pass(token).await?)
}
