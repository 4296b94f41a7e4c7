//! The dashboard: pages over the operations, which hold every rule.

mod access;
mod api_versions;
mod events;
mod health;
mod history;
mod jobs;
mod merchants;
mod parts;
mod reference;
mod stats;
mod webhooks;

use actix_web::http::StatusCode;

use actix_web::middleware::from_fn;
use actix_web::web::{self, ServiceConfig, get, post};
use actix_web::{HttpRequest, HttpResponse};

use self::access::{audit, keys, protection, session, visit};
use self::events::event_types;
use self::health::alerts;
use self::history::{delivery, export, log, search};
use self::parts::assets;
use self::parts::response::{origin, redirect};
use self::stats::overview;
use crate::ops::App;
use crate::problem::{Problem, Result};

pub fn routes(services: &mut ServiceConfig) {
    let pages = web::scope("/dashboard")
        .wrap(from_fn(protection::protect))
        .route("", get().to(overview::show))
        .route("/assets/{name}", get().to(assets::serve))
        .route("/sign-in", get().to(session::show_sign_in))
        .route("/sign-in", post().to(session::sign_in))
        .route("/sign-in/oidc", get().to(session::begin_oidc))
        .route("/sign-in/oidc/return", get().to(session::finish_oidc))
        .route("/portal", get().to(session::follow_link))
        .route("/sign-out", post().to(session::sign_out))
        .route("/search", get().to(search::search))
        .route("/merchants", get().to(merchants::list))
        .route("/webhooks", get().to(webhooks::list))
        .route("/webhooks/new", get().to(webhooks::form::show_new))
        .route("/webhooks/new", post().to(webhooks::form::create))
        .route("/webhooks/{id}", get().to(webhooks::show))
        .route("/webhooks/{id}", post().to(webhooks::actions::act))
        .route("/webhooks/{id}/edit", get().to(webhooks::form::show_edit))
        .route("/webhooks/{id}/edit", post().to(webhooks::form::update))
        .route("/webhooks/{id}/recover", get().to(webhooks::recover::show))
        .route("/webhooks/{id}/recover", post().to(webhooks::recover::start))
        .route("/webhooks/{id}/transformation", get().to(webhooks::transformation::show))
        .route("/webhooks/{id}/transformation", post().to(webhooks::transformation::act))
        .route("/api-versions", get().to(api_versions::list))
        .route("/api-versions", post().to(api_versions::act))
        .route("/event-types", get().to(event_types::list))
        .route("/event-types", post().to(event_types::act))
        .route("/alerts", get().to(alerts::show))
        .route("/alerts", post().to(alerts::save))
        .route("/deliveries", get().to(log::show))
        .route("/deliveries.csv", get().to(export::download))
        .route("/deliveries/{id}", get().to(delivery::show))
        .route("/deliveries/{id}/retry", post().to(delivery::retry))
        .route("/deliveries/{id}/cancel", post().to(delivery::cancel))
        .route("/events", get().to(events::list))
        .route("/events/{id}", get().to(events::show))
        .route("/events/{id}/erase", post().to(events::erase_data))
        .route("/events/{id}/send", post().to(events::send))
        .route("/jobs", get().to(jobs::list))
        .route("/jobs", post().to(jobs::start))
        .route("/jobs/{id}/stop", post().to(jobs::stop))
        .route("/audit", get().to(audit::list))
        .route("/sending", post().to(overview::set_paused))
        .route("/keys/revoke", post().to(keys::revoke_by_value))
        .route("/keys", get().to(keys::list))
        .route("/keys", post().to(keys::create))
        .route("/keys/{id}/revoke", post().to(keys::revoke))
        .default_service(web::to(no_such_page));
    services.service(pages);
    services.service(web::resource("/docs").wrap(from_fn(protection::protect)).get(reference::show));
    services.route("/", get().to(async || redirect("/dashboard")));
}

pub fn portal_link(app: &App, request: &HttpRequest, token: &str) -> String {
    format!("{}/dashboard/portal?token={token}", origin(app, request))
}

async fn no_such_page(_: visit::Visit) -> Result<HttpResponse> {
    Err(Problem::new(StatusCode::NOT_FOUND, "not_found", "there is no such page"))
}
