//! What every request to the dashboard passes through: the cross-site check, security headers and error pages.

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderValue};
use actix_web::middleware::Next;
use actix_web::web::Data;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, ResponseError};
use askama::Template;

use super::visit::Visit;
use super::{assets, fields, format, page, redirect};
use crate::ops::App;
use crate::problem::{Problem, Result};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
    form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'a> {
    visit: &'a Visit,
    title: &'a str,
    problem: &'a Problem,
}

/// For a visitor who is not known, as when the database is away.
#[derive(Template)]
#[template(path = "outage.html")]
struct OutagePage<'a> {
    title: &'a str,
    problem: &'a Problem,
}

pub async fn protect(
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    let mut response = if request.method().is_safe() || is_same_origin(request.request()) {
        next.call(request).await?.map_into_boxed_body()
    } else {
        request.error_response(Problem::forbidden("this form was sent from another site"))
    };
    if let Some(problem) = response.response().error().and_then(|error| error.as_error::<Problem>()) {
        let mut shown = show(response.request(), problem)?;
        if let Some(wait) = response.headers().get(header::RETRY_AFTER) {
            shown.headers_mut().insert(header::RETRY_AFTER, wait.clone());
        }
        response = response.into_response(shown);
    }
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "DENY"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        if !response.headers().contains_key(&name) {
            response.headers_mut().insert(name, HeaderValue::from_static(value));
        }
    }
    Ok(response)
}

/// Guards the sign-in form too, which has no session for a token to belong to. What sends neither header is no browser.
fn is_same_origin(request: &HttpRequest) -> bool {
    let header = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => {
            origin.split_once("://").is_some_and(|(_, host)| Some(host) == header("host"))
                || request.app_data::<Data<App>>().is_some_and(|app| origin == super::origin(app, request))
        }
        (None, None) => true,
    }
}

fn show(request: &HttpRequest, problem: &Problem) -> Result<HttpResponse> {
    if problem.status == 401 {
        let wanted = request.uri().path_and_query().map(|path| path.as_str());
        let next = wanted.filter(|path| request.method().is_safe() && *path != "/dashboard");
        return Ok(redirect(&fields::link("/dashboard/sign-in", [("next", next.unwrap_or_default())])));
    }
    let title = match problem.status {
        403 => "Not allowed",
        404 => "Not found",
        _ => problem.status_code().canonical_reason().unwrap_or("Error"),
    };
    match request.extensions().get::<Visit>() {
        Some(visit) => page(&ErrorPage { visit, title, problem }, Some(problem)),
        None => page(&OutagePage { title, problem }, Some(problem)),
    }
}
