//! The one list of routes, from which the OpenAPI document is made too.

use actix_web::http::StatusCode;
use actix_web::http::header::{ALLOW, HeaderValue};
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse, ResponseError};
use utoipa_actix_web::service_config::ServiceConfig;

use crate::compat::{qbitpay, qiwi};
use crate::openapi::{self, Description};
use crate::problem::Problem;
use crate::rest::access::{audit, keys, portal_links};
use crate::rest::events::{self, event_types};
use crate::rest::history::deliveries;
use crate::rest::operator::{self, probes, rejected};
use crate::rest::webhooks::{self, providers, pull, secrets, sending, signing_keys};
use crate::rest::{api_versions, jobs, merchants, publish, stats};

/// Routes are tried in order, so the busiest comes first, and a fixed path before a pattern that also matches it.
pub fn api(routes: &mut ServiceConfig) {
    routes
        .service(publish::publish_event)
        .service(publish::publish_batch)
        .service(events::list_events)
        .service(qbitpay::send_qbitpay_sample)
        .service(events::get_event)
        .service(events::get_routing)
        .service(events::erase_event_data)
        .service(webhooks::create_webhook)
        .service(webhooks::search_webhooks)
        .service(webhooks::list_webhooks)
        .service(webhooks::get_webhook)
        .service(webhooks::update_webhook)
        .service(webhooks::delete_webhook)
        .service(sending::retry_deliveries)
        .service(sending::replay_events)
        .service(sending::send_test_event)
        .service(sending::preview_request)
        .service(pull::receive_deliveries)
        .service(pull::acknowledge_deliveries)
        .service(secrets::get_secret)
        .service(secrets::rotate_secret)
        .service(deliveries::list_webhook_deliveries)
        .service(deliveries::list_deliveries)
        .service(deliveries::get_delivery)
        .service(deliveries::list_attempts)
        .service(deliveries::get_attempt_request)
        .service(deliveries::cancel_delivery)
        .service(jobs::start_job)
        .service(jobs::list_jobs)
        .service(jobs::get_job)
        .service(jobs::stop_job)
        .service(stats::get_stats)
        .service(providers::list_providers)
        .service(keys::create_key)
        .service(keys::list_keys)
        .service(keys::revoke_key_by_value)
        .service(keys::revoke_key)
        .service(signing_keys::create_signing_key)
        .service(signing_keys::list_signing_keys)
        .service(signing_keys::rotate_signing_key)
        .service(signing_keys::delete_signing_key)
        .service(signing_keys::get_jwks)
        .service(signing_keys::get_test_jwks)
        .service(portal_links::create_portal_link)
        .service(event_types::list_event_types)
        .service(event_types::import_event_types)
        .service(event_types::get_event_type)
        .service(event_types::put_event_type)
        .service(event_types::delete_event_type)
        .service(api_versions::list_api_versions)
        .service(api_versions::get_api_version)
        .service(api_versions::put_api_version)
        .service(api_versions::delete_api_version)
        .service(merchants::list_merchants)
        .service(merchants::get_merchant)
        .service(merchants::put_merchant)
        .service(merchants::erase_merchant)
        .service(rejected::list_rejected_outbox_rows)
        .service(rejected::get_rejected_row)
        .service(rejected::publish_rejected_row)
        .service(rejected::delete_rejected_row)
        .service(operator::get_egress)
        .service(operator::get_sending)
        .service(operator::set_sending)
        .service(audit::list_audit_records)
        .service(qiwi::register_qiwi_hook)
        .service(qiwi::get_qiwi_hook)
        .service(qiwi::test_qiwi_hook)
        .service(qiwi::delete_qiwi_hook)
        .service(qiwi::get_qiwi_key)
        .service(qiwi::replace_qiwi_key)
        .service(openapi::get_openapi);
    health(routes);
}

pub fn health(routes: &mut ServiceConfig) {
    routes.service(probes::alive).service(probes::ready).service(probes::get_metrics);
}

pub async fn unmatched(request: HttpRequest, description: Data<Description>) -> HttpResponse {
    let allowed = description.methods(request.path()).join(", ").replace("GET", "GET, HEAD");
    if allowed.is_empty() {
        return Problem::new(
            StatusCode::NOT_FOUND,
            "not_found",
            "there is no such route; /docs and /openapi.json list them",
        )
        .error_response();
    }
    let mut response =
        Problem::new(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", format!("this route takes {allowed}"))
            .error_response();
    if let Ok(allowed) = HeaderValue::try_from(allowed) {
        response.headers_mut().insert(ALLOW, allowed);
    }
    response
}

pub async fn not_the_api() -> HttpResponse {
    let detail = "a dispatcher serves only health and metrics; call `payhook api` or `payhook serve` instead";
    Problem::new(StatusCode::NOT_FOUND, "not_found", detail).error_response()
}
