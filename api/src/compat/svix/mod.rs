//! Svix's API. An application is a merchant, an endpoint a webhook, and a message an event.
//!
//! Unknown fields and parameters are ignored, since SDKs gain them with each release. docs/migrating.md lists what
//! differs.

pub mod applications;
mod attempts;
mod conventions;
mod endpoint_actions;
pub mod endpoints;
pub mod event_types;
mod messages;
mod paging;
mod portal;

use actix_web::middleware::from_fn;
use actix_web::web::{self, Data, ServiceConfig, resource, scope};
use actix_web::{HttpResponse, Resource};

use crate::ops::{App, operator};
use crate::problem::{Problem, Result};

/// Those that are tried first, since publishing is among them.
pub fn busy_routes(services: &mut ServiceConfig) {
    const ENDPOINT: &str = "/{app}/endpoint/{endpoint}";
    const MESSAGE: &str = "/{app}/msg/{msg}";
    let under = |start: &str, rest: &str| resource(format!("{start}{rest}"));
    let resources = [
        resource("/{app}/msg").post(messages::create).get(messages::list),
        resource("").get(applications::list).post(applications::create),
        resource("/{app}")
            .get(applications::get)
            .put(applications::put)
            .patch(applications::patch)
            .delete(applications::delete),
        resource("/{app}/endpoint").get(endpoints::list).post(endpoints::create),
        resource(ENDPOINT).get(endpoints::get).put(endpoints::put).patch(endpoints::patch).delete(endpoints::delete),
        under(ENDPOINT, "/headers")
            .get(endpoint_actions::get_headers)
            .put(endpoint_actions::set_headers)
            .patch(endpoint_actions::set_headers),
        under(ENDPOINT, "/secret").get(endpoint_actions::get_secret),
        under(ENDPOINT, "/transformation")
            .get(endpoint_actions::get_transformation)
            .patch(endpoint_actions::set_transformation),
        under(ENDPOINT, "/secret/rotate").post(endpoint_actions::rotate_secret),
        under(ENDPOINT, "/recover").post(endpoint_actions::recover),
        under(ENDPOINT, "/send-example").post(endpoint_actions::send_example),
        under(ENDPOINT, "/stats").get(endpoint_actions::get_stats),
        under(ENDPOINT, "/msg").get(attempts::list_messages_of_endpoint),
        resource("/{app}/attempt/endpoint/{endpoint}").get(attempts::list_of_endpoint),
        resource("/{app}/attempt/msg/{msg}").get(attempts::list_of_message),
        resource(MESSAGE).get(messages::get),
        under(MESSAGE, "/content").delete(messages::erase_content),
        under(MESSAGE, "/endpoint").get(attempts::list_endpoints_of_message),
        under(MESSAGE, "/endpoint/{endpoint}/resend").post(attempts::resend),
        under(MESSAGE, "/attempt/{attempt}").get(attempts::get),
        under(MESSAGE, "/attempt/{attempt}/content").delete(attempts::erase_content),
    ];
    add(services, "/api/v1/app", resources);
}

pub fn routes(services: &mut ServiceConfig) {
    let one = resource("/{name}")
        .get(event_types::get)
        .put(event_types::put)
        .patch(event_types::patch)
        .delete(event_types::delete);
    add(
        services,
        "/api/v1/event-type",
        [
            resource("").get(event_types::list).post(event_types::create),
            resource("/import/openapi").post(event_types::import_openapi),
            one,
        ],
    );
    add(
        services,
        "/api/v1/auth",
        [
            resource("/app-portal-access/{app}").post(portal::grant),
            resource("/app/{app}/expire-all").post(portal::expire_all),
            resource("/logout").post(portal::log_out),
        ],
    );
    add(services, "/api/v1/health", [resource("").get(ready), resource("/ping").get(HttpResponse::NoContent)]);
}

fn add(services: &mut ServiceConfig, prefix: &str, resources: impl IntoIterator<Item = Resource>) {
    let all =
        resources.into_iter().fold(scope(prefix), |all, one| all.service(one.default_service(web::to(not_served))));
    services.service(all.default_service(web::to(not_served)).wrap(from_fn(conventions::reword_errors)));
}

async fn not_served() -> Result<HttpResponse> {
    Err(Problem::not_found("route").saying("payhook does not serve this operation of Svix's API"))
}

async fn ready(app: Data<App>) -> Result<HttpResponse> {
    operator::check_ready(&app).await.map(|()| HttpResponse::NoContent().finish())
}
