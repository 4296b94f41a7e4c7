//! What every request to the dashboard passes through: the cross-site check, security headers and error pages.

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{self, HeaderValue};
use actix_web::middleware::Next;
use actix_web::web::Data;
use actix_web::{HttpMessage, HttpRequest, HttpResponse, ResponseError};
use askama::Template;
use payhook_shared::brand::Logo;

use super::tab::{self, Tab};
use super::visit::Visit;
use super::{cookies, session};
use crate::dashboard::parts::brand::Stranger;
use crate::dashboard::parts::response::{page, redirect};
use crate::dashboard::parts::{assets, format, labels};
use crate::ops::{App, Portal};
use crate::problem::{Problem, Result};

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; form-action 'self'; \
    base-uri 'none'; img-src 'self'";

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
    visit: Stranger,
    title: &'a str,
    problem: &'a Problem,
}

pub async fn protect(
    app: Data<App>,
    mut request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    let tab = Tab::split(request.path()).map(|(tab, _)| tab);
    if let Some(mut onward) = send_to_own_tab(&app, request.request(), tab.as_ref()) {
        onward.headers_mut().insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        return Ok(request.into_response(onward));
    }
    tab.iter().for_each(|tab| tab.take(&mut request));
    let mut response = if request.method().is_safe() || is_same_origin(&app, request.request()) {
        next.call(request).await?.map_into_boxed_body()
    } else {
        request.error_response(Problem::forbidden("this form was sent from another site"))
    };
    if let Some(problem) = response.response().error().and_then(|error| error.as_error::<Problem>()) {
        let mut shown = show(&app, response.request(), problem).await?;
        if let Some(wait) = response.headers().get(header::RETRY_AFTER) {
            shown.headers_mut().insert(header::RETRY_AFTER, wait.clone());
        }
        response = response.into_response(shown);
    }
    secure(&app, &mut response);
    if matches!(tab, Some(Tab::Carrying(_))) {
        cookies::probe(&app, &response.request().clone(), response.response_mut());
    }
    Ok(match tab {
        Some(tab) => tab.keep(response),
        None => response,
    })
}

/// Gives a plain address its session's name, and takes a token out of an address where a cookie can hold it.
fn send_to_own_tab(app: &App, request: &HttpRequest, tab: Option<&Tab>) -> Option<HttpResponse> {
    let (plain, opens_page) = (tab::plain_address(request), request.method().is_safe() && tab::is_navigation(request));
    let is_from_here = request.headers().get("sec-fetch-site").is_some_and(|site| site == "same-origin");
    match tab {
        None if opens_page => {
            let token = cookies::token(app, request)?;
            let is_common = Tab::of_session(app, &token).address(&plain) == plain;
            (!is_common).then(|| cookies::enter(app, request, &token, &plain))
        }
        // An address that was copied and pasted signs nobody in.
        Some(Tab::Carrying(token)) if !is_from_here && !tab::is_framed(request) => {
            Some(redirect(&Tab::of_session(app, token).address(&plain)))
        }
        Some(Tab::Carrying(token)) if opens_page && cookies::are_taken(request) => {
            Some(cookies::enter(app, request, token, &plain))
        }
        _ => None,
    }
}

fn secure(app: &App, response: &mut ServiceResponse) {
    let Portal { brand, frame_origins, .. } = &app.config.portal;
    let is_operators = response.request().extensions().get::<Visit>().is_some_and(Visit::may_oversee);
    let may_be_framed = !frame_origins.is_empty() && !is_operators;
    let mut policy = POLICY.to_owned();
    for url in [&brand.logo, &brand.dark_logo].into_iter().flatten().filter_map(Logo::url) {
        policy += &format!(" {}", url.origin().ascii_serialization());
    }
    policy +=
        &format!("; frame-ancestors {}", if may_be_framed { frame_origins.join(" ") } else { "'none'".to_owned() });
    let headers = [
        (header::CONTENT_SECURITY_POLICY, policy.as_str()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    for (name, value) in headers.into_iter().chain((!may_be_framed).then_some((header::X_FRAME_OPTIONS, "DENY"))) {
        if let (false, Ok(value)) = (response.headers().contains_key(&name), HeaderValue::try_from(value)) {
            response.headers_mut().insert(name, value);
        }
    }
}

/// Guards the sign-in form too, which has no session for a token to belong to. What sends neither header is no browser.
fn is_same_origin(app: &App, request: &HttpRequest) -> bool {
    let header = |name: &str| request.headers().get(name).map(|value| value.to_str().unwrap_or_default());
    match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => {
            origin.split_once("://").is_some_and(|(_, host)| Some(host) == header("host"))
                || origin == crate::dashboard::parts::response::origin(app, request)
        }
        (None, None) => true,
    }
}

async fn show(app: &Data<App>, request: &HttpRequest, problem: &Problem) -> Result<HttpResponse> {
    if problem.status == 401 {
        return session::ask_to_sign_in(app, request).await;
    }
    let problem = &labels::reworded(problem.clone());
    let title = match problem.status {
        403 => "Not allowed",
        404 => "Not found",
        _ => problem.status_code().canonical_reason().unwrap_or("Error"),
    };
    match request.extensions().get::<Visit>() {
        Some(visit) => page(&ErrorPage { visit, title, problem }, Some(problem)),
        None => page(&OutagePage { visit: Stranger { app: app.clone() }, title, problem }, Some(problem)),
    }
}
