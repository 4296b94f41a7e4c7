//! The protocols that webhooks can speak.

use payhook_shared::provider::Provider;
use serde::Serialize;
use utoipa::ToSchema;

use crate::ops::{Action, App, Caller};
use crate::problem::Result;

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

pub fn list(app: &App, caller: &Caller) -> Result<Vec<ProviderView>> {
    caller.require(Action::Read)?;
    Ok(app.providers().iter().map(|provider| ProviderView::of(provider)).collect())
}
