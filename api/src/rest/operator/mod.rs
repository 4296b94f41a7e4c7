//! Small routes about the installation as a whole.

pub mod probes;
pub mod rejected;

use actix_web::web::{Data, Json};
use actix_web::{get, put};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ops::operator;
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::Body;

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"ranges": ["203.0.113.0/28"]})))]
pub struct Egress {
    /// CIDR ranges; empty if the operator has published none.
    ranges: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(examples(json!({"paused": false})))]
struct Sending {
    paused: bool,
}

/// Whether all sending is held
#[utoipa::path(tag = "Operators", responses((status = 200, description = "The state.", body = Sending)))]
#[get("/api/v1/sending")]
pub async fn get_sending(app: Data<App>, caller: Caller) -> Result<Json<Sending>> {
    caller.require(Action::Administer)?;
    Ok(Json(Sending { paused: operator::paused_since(&app, &caller).await?.is_some() }))
}

/// Hold all sending, or let it go on
///
/// It holds within a second on every dispatcher, and across restarts. Publishing goes on.
#[utoipa::path(tag = "Operators", request_body = Sending, responses((status = 200, description = "The state.", body = Sending)))]
#[put("/api/v1/sending")]
pub async fn set_sending(app: Data<App>, caller: Caller, body: Body) -> Result<Json<Sending>> {
    caller.require(Action::Administer)?;
    let sending: Sending = body.json(&app, &caller).await?;
    operator::set_paused(&app, &caller, sending.paused).await.map(|()| Json(sending))
}

/// The addresses that deliveries come from
#[utoipa::path(tag = "Service", responses((status = 200, description = "For a receiver's firewall.", body = Egress)))]
#[get("/api/v1/egress")]
pub async fn get_egress(app: Data<App>, caller: Caller) -> Result<Json<Egress>> {
    caller.require(Action::Read)?;
    Ok(Json(Egress { ranges: app.config.egress_ranges.iter().map(ToString::to_string).collect() }))
}
