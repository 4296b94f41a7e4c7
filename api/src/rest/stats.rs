//! The route of the statistics.

use actix_web::web::{Data, Json};
use actix_web::{HttpRequest, get};
use payhook_shared::stats::Stats;

use crate::ops::stats::{self, StatsParams};
use crate::ops::{App, Caller};
use crate::problem::Result;
use crate::request::params;

/// Outcomes and latency over time, and the backlog
#[utoipa::path(tag = "Deliveries", params(StatsParams), responses(
    (status = 200, description = "The figures.", body = Stats),
    (status = 404, description = "There is no such webhook."),
))]
#[get("/api/v1/stats")]
pub async fn get_stats(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Stats>> {
    stats::read(&app, &caller, &params::query(&request)?).await.map(Json)
}
