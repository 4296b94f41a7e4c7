//! What a load balancer or a supervisor asks.

use std::time::Duration;

use actix_web::get;
use actix_web::web::{Data, Json};
use serde::Serialize;
use utoipa::ToSchema;

use crate::app::App;
use crate::problem::{Problem, Result};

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

/// Whether the database answers
#[utoipa::path(tag = "Service", security(()), responses(
    (status = 200, description = "It does.", body = Health),
    (status = 503, description = "It does not."),
))]
#[get("/readyz")]
pub async fn ready(app: Data<App>) -> Result<Json<Health>> {
    tokio::time::timeout(Duration::from_secs(3), app.store.ping()).await.map_err(|_| Problem::unavailable())??;
    Ok(Json(Health { status: "ok" }))
}
