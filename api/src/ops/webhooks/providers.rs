//! The protocols that webhooks can speak.

use std::sync::Arc;

use payhook_shared::provider::Provider;
use serde::Serialize;
use utoipa::ToSchema;

use crate::ops::{Action, App, Caller, Portal};
use crate::problem::{Problem, Result};

const DEFAULT: &str = "sbtcpay";

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Provider)]
pub struct ProviderView {
    pub name: String,
    pub description: String,
    /// Seconds to wait after each failed attempt.
    pub retry_schedule: Vec<u32>,
    pub timeout_ms: u32,
    /// What counts as success, in words.
    pub success_rule: String,
    pub allows_callback_url: bool,
    /// What it asks of each webhook in `values`.
    pub values: Vec<ProviderValue>,
    /// The names of the signing keys that it needs.
    pub signing_keys: Vec<String>,
}

#[derive(Serialize, ToSchema)]
pub struct ProviderValue {
    pub name: String,
    pub description: String,
    pub required: bool,
}

impl ProviderView {
    pub fn of(provider: &Provider) -> ProviderView {
        ProviderView {
            name: provider.name().to_owned(),
            description: provider.description().to_owned(),
            retry_schedule: provider.retry_schedule().to_vec(),
            timeout_ms: provider.timeout_ms(),
            success_rule: provider.success_rule(),
            allows_callback_url: provider.allows_callback_url(),
            values: Vec::from_iter(provider.values().map(|(name, rule)| ProviderValue {
                name: name.to_owned(),
                description: rule.description.clone(),
                required: rule.default.is_none(),
            })),
            signing_keys: provider.signing_keys().map(|(name, _)| name.to_owned()).collect(),
        }
    }
}

pub fn named<'a>(app: &'a App, field: &str, name: &str) -> Result<&'a Arc<Provider>> {
    app.providers().get(name).ok_or_else(|| none_of(field, app.providers().iter(), ""))
}

fn none_of<'a>(field: &str, providers: impl Iterator<Item = &'a Arc<Provider>>, hint: &str) -> Problem {
    let names = Vec::from_iter(providers.map(|provider| provider.name())).join(", ");
    Problem::invalid(field, format!("must be one of: {names}{hint}"))
}

/// The provider of a merchant's new webhook that names none.
pub async fn default_for(app: &App, merchant_id: Option<&str>) -> Result<String> {
    let merchant = match merchant_id {
        Some(id) => app.store.merchant(id).await?,
        None => None,
    };
    Ok(default_with(app, merchant.and_then(|merchant| merchant.profile.default_provider)))
}

pub(super) fn default_with(app: &App, merchants_own: Option<String>) -> String {
    let Portal { default_provider, offered_providers: offered, .. } = &app.config.portal;
    let first_offered = offered.first().filter(|_| !offered.iter().any(|name| name == DEFAULT));
    merchants_own.or(default_provider.clone()).or(first_offered.cloned()).unwrap_or(DEFAULT.to_owned())
}

/// Those that the caller may choose. A merchant has those that are offered, its default, and the one it `has`.
async fn choices<'a>(app: &'a App, caller: &Caller, has: Option<&str>) -> Result<Vec<&'a Arc<Provider>>> {
    let (offered, mut all) = (&app.config.portal.offered_providers, Vec::from_iter(app.providers().iter()));
    if caller.merchant_id.is_some() && !offered.is_empty() {
        let default = default_for(app, caller.merchant_id.as_deref()).await?;
        all.retain(|provider| {
            offered.iter().chain([&default]).any(|name| name == provider.name()) || has == Some(provider.name())
        });
    }
    Ok(all)
}

/// The name that is asked for, if the caller may choose it, or else the merchant's default.
pub(in crate::ops) async fn choose(
    app: &App,
    caller: &Caller,
    merchant_id: &str,
    asked: Option<&str>,
    has: Option<&str>,
) -> Result<String> {
    let Some(asked) = asked.map(str::trim) else { return default_for(app, Some(merchant_id)).await };
    let choices = choices(app, caller, has).await?;
    if choices.iter().any(|provider| provider.name() == asked) {
        Ok(asked.to_owned())
    } else {
        let hint = if caller.may(Action::Administer) { "; any other needs its file in --providers-dir" } else { "" };
        Err(none_of("provider", choices.into_iter(), hint))
    }
}

/// What anybody may know of: those of `--offered-providers`, or else all.
pub fn offered(app: &App) -> Vec<ProviderView> {
    let offered = &app.config.portal.offered_providers;
    let all = app
        .providers()
        .iter()
        .filter(|provider| offered.is_empty() || offered.iter().any(|name| name == provider.name()));
    all.map(|provider| ProviderView::of(provider)).collect()
}

pub async fn list(app: &App, caller: &Caller, has: Option<&str>) -> Result<Vec<ProviderView>> {
    caller.require(Action::Read)?;
    Ok(choices(app, caller, has).await?.into_iter().map(|provider| ProviderView::of(provider)).collect())
}
