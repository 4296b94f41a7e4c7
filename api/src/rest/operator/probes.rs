//! What a load balancer, a supervisor or Prometheus asks.

use actix_web::web::{Data, Json};
use actix_web::{HttpResponse, get};
use serde::Serialize;
use utoipa::ToSchema;

use crate::ops::operator;
use crate::ops::{App, Caller};
use crate::problem::Result;

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"status": "ok"})))]
pub struct Health {
    status: &'static str,
}

/// Whether the process is alive
#[utoipa::path(tag = "Service", security(()), responses((status = 200, description = "It is.", body = Health)))]
#[get("/healthz")]
pub async fn alive() -> Json<Health> {
    Json(Health { status: "ok" })
}

/// Whether the database answers and takes writes
#[utoipa::path(tag = "Service", security(()), responses(
    (status = 200, description = "It does.", body = Health),
    (status = 503, description = "It does not."),
))]
#[get("/readyz")]
pub async fn ready(app: Data<App>) -> Result<Json<Health>> {
    operator::check_ready(&app).await.map(|()| Json(Health { status: "ok" }))
}

/// Metrics for Prometheus
#[utoipa::path(tag = "Service", responses(
    (status = 200, description = "This process's counts, and the state of the whole installation.", body = String,
        content_type = "application/openmetrics-text", example = "payhook_backlog 0\n# EOF\n"),
))]
#[get("/metrics")]
pub async fn get_metrics(app: Data<App>, caller: Caller) -> Result<HttpResponse> {
    let text = operator::metrics(&app, &caller).await?;
    Ok(HttpResponse::Ok().content_type("application/openmetrics-text; version=1.0.0; charset=utf-8").body(text))
}
