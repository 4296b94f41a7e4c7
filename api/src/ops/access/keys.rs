//! API keys.

use actix_web::http::StatusCode;
use payhook_shared::key::{Key, NewKey, Role};
use payhook_shared::mode::Mode;
use payhook_shared::page::{Page, Paging};
use payhook_shared::time::Time;
use secrecy::ExposeSecret;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"role": "manage", "merchantId": "shop-1", "name": "Back office"})))]
pub struct KeyInput {
    pub role: Role,
    /// Confines the key to one merchant. Required for `manage`; not allowed for `admin`.
    pub merchant_id: Option<String>,
    /// Confines the key to live or to test data. The caller's own unless set.
    pub mode: Option<Mode>,
    /// Imports a key that its holder already has.
    pub key: Option<String>,
    pub name: Option<String>,
    /// From then on it is refused.
    pub expires_at: Option<Time>,
}

#[derive(Serialize, ToSchema)]
pub struct CreatedKey {
    /// Shown only here: it is stored hashed.
    pub key: String,
    #[serde(flatten)]
    pub stored: Key,
}

pub async fn create(app: &App, caller: &Caller, input: KeyInput) -> Result<CreatedKey> {
    caller.require(Action::Administer)?;
    let text = input.key.or_else(|| caller.once.map(|once| NewKey::text_from(once.seed)));
    let mut new = NewKey::new(input.role, input.merchant_id.as_deref(), input.name.as_deref(), text.as_deref())?;
    new.mode = caller.grant_mode(input.mode, Mode::Both)?;
    new.expires_at = input.expires_at;
    if new.expires_at.is_some_and(|end| end <= app.now()) {
        return Err(Problem::invalid("expiresAt", "must be in the future"));
    }
    let (key, in_use) = (new.text.expose_secret().to_owned(), || Problem::conflict("`key` is already in use"));
    if app.admin_hash == Some(app.hash(&key)) {
        return Err(in_use());
    }
    Ok(CreatedKey { key, stored: caller.store(app).create_key(&new).await?.ok_or_else(in_use)? })
}

pub async fn list(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Key>> {
    let scope = caller.require_for(Action::Administer, merchant_id)?;
    Ok(caller.store(app).keys(scope.merchant_id(), paging).await?)
}

pub async fn with_value(app: &App, caller: &Caller, key: &str) -> Result<Option<Key>> {
    caller.require(Action::Administer)?;
    Ok(app.store.find_key(app.hash(key.trim())).await?.filter(|key| caller.mode.covers(key.mode)))
}

/// The only key that can do all that an admin can, if there is just one.
pub async fn last_admin(app: &App, caller: &Caller) -> Result<Option<Uuid>> {
    caller.require(Action::Administer)?;
    Ok(if app.admin_hash.is_some() { None } else { app.store.only_admin_key().await? })
}

pub async fn revoke(app: &App, caller: &Caller, id: &str) -> Result<()> {
    caller.require(Action::Administer)?;
    if caller.store(app).revoke_key(params::id(id, "key")?).await? { Ok(()) } else { Err(Problem::not_found("key")) }
}

pub async fn revoke_by_value(app: &App, caller: &Caller, key: &str) -> Result<()> {
    caller.require(Action::Administer)?;
    let hash = app.hash(key.trim());
    if app.admin_hash == Some(hash) && caller.require_both_modes(Action::Administer).is_ok() {
        return Err(Problem::conflict("this is the key in PAYHOOK_ADMIN_KEY; change that on every node, and restart"));
    }
    match app.store.find_key(hash).await? {
        Some(key) if caller.store(app).revoke_key(key.id).await? => Ok(()),
        _ => Err(Problem::new(StatusCode::NOT_FOUND, "not_found", "no key has this value; it may have been revoked")),
    }
}
