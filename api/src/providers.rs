//! The protocols that webhooks can speak.

use actix_web::get;
use actix_web::web::{Data, Json};
use payhook_shared::page::Page;
use payhook_shared::provider::Provider;
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::App;
use crate::auth::{Action, Caller};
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
        }
    }
}

/// List providers
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "All of them, on one page.", body = Page<ProviderView>)))]
#[get("/api/v1/providers")]
pub async fn list_providers(app: Data<App>, caller: Caller) -> Result<Json<Page<ProviderView>>> {
    caller.require(Action::Read)?;
    Ok(Json(Page {
        data: app.store.providers().iter().map(|provider| ProviderView::of(provider)).collect(),
        next_cursor: None,
    }))
}
