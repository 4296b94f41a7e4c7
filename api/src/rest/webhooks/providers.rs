//! The route that lists the providers.

use actix_web::get;
use actix_web::web::{Data, Json};
use payhook_shared::page::Page;

use crate::ops::webhooks::providers::{self, ProviderView};
use crate::ops::{App, Caller};
use crate::problem::Result;

/// List providers
#[utoipa::path(tag = "Webhooks", responses((status = 200, description = "All of them, on one page.", body = Page<ProviderView>)))]
#[get("/api/v1/providers")]
pub async fn list_providers(app: Data<App>, caller: Caller) -> Result<Json<Page<ProviderView>>> {
    Ok(Json(Page { data: providers::list(&app, &caller, None).await?, next_cursor: None }))
}
