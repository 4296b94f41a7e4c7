//! Signing in with a key or a portal link, and out again.

use actix_web::cookie::{Cookie, SameSite};
use actix_web::http::header::{HeaderValue, SET_COOKIE};
use actix_web::web::Data;
use actix_web::{HttpMessage, HttpRequest, HttpResponse};
use askama::Template;

use super::fields::Fields;
use super::frame::{self, Carried};
use super::look::Stranger;
use super::visit::Visit;
use super::{assets, format, page, redirect};
use crate::body::Body;
use crate::ops::passes;
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

const COOKIE: &str = "payhook_session";
const SIGN_IN_BYTES: usize = 16 << 10;

#[derive(Template)]
#[template(path = "sign_in.html")]
struct SignInPage<'a> {
    visit: Stranger,
    /// Nobody types a key into another site's frame.
    is_framed: bool,
    next: &'a str,
    problem: Option<&'a Problem>,
}

fn sign_in_page(app: Data<App>, request: &HttpRequest, next: &str, problem: Option<&Problem>) -> Result<HttpResponse> {
    page(&SignInPage { visit: Stranger { app }, is_framed: frame::is_framed(request), next, problem }, problem)
}

pub fn token(request: &HttpRequest) -> Option<String> {
    if let Some(Carried(token)) = request.extensions().get() {
        return Some(token.clone());
    }
    let name = if frame::is_framed(request) { frame::COOKIE } else { COOKIE };
    // Not `request.cookie`, which finds nothing if another application on the host has set a malformed one.
    let headers = request.headers().get_all("cookie").map(|header| String::from_utf8_lossy(header.as_bytes()));
    headers.into_iter().find_map(|header| {
        header.split(';').find_map(|pair| Some(pair.trim().strip_prefix(name)?.strip_prefix('=')?.to_owned()))
    })
}

/// An empty token removes the cookie.
fn redirect_with_cookie(app: &App, request: &HttpRequest, to: &str, token: &str) -> HttpResponse {
    let secure = super::origin(app, request).starts_with("https:");
    // Lax, as a portal link is followed from the platform's own site.
    let cookie = Cookie::build(COOKIE, token).path("/dashboard").http_only(true).same_site(SameSite::Lax);
    let mut cookie = cookie.secure(secure).finish();
    if token.is_empty() {
        cookie.make_removal();
    }
    redirect_setting(to, cookie.to_string())
}

fn redirect_setting(to: &str, cookie: String) -> HttpResponse {
    let mut response = redirect(to);
    if let Ok(cookie) = HeaderValue::try_from(cookie) {
        response.headers_mut().insert(SET_COOKIE, cookie);
    }
    response
}

async fn start(app: &App, request: &HttpRequest, caller: Caller, next: &str) -> Result<HttpResponse> {
    let token = passes::start_session(app, &caller).await?;
    let next = if is_own_page(next) { next } else { "/dashboard" };
    Ok(match frame::is_framed(request) {
        true => redirect_setting(&frame::carrying(&token, next), frame::cookie(&token)),
        false => redirect_with_cookie(app, request, next, &token),
    })
}

fn is_own_page(path: &str) -> bool {
    path.strip_prefix("/dashboard").is_some_and(|rest| rest.starts_with(['/', '?']))
        && path.bytes().all(|byte| byte.is_ascii_graphic())
}

pub async fn show_sign_in(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    sign_in_page(app, &request, Fields::of_query(&request)?.text("next"), None)
}

pub async fn sign_in(app: Data<App>, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    let form = Fields::of_form(&app, None, body, SIGN_IN_BYTES).await?;
    let (key_hash, next) = (app.hash(form.text("key")), form.text("next"));
    match Caller::identify(&app, key_hash).await.and_then(|caller| caller.require(Action::Read).map(|_| caller)) {
        Ok(caller) => start(&app, &request, caller, next).await,
        Err(problem) => sign_in_page(app, &request, next, Some(&problem)),
    }
}

/// A link works until it expires, not just once, as mail and chat programs open links to look at them.
pub async fn follow_link(app: Data<App>, request: HttpRequest) -> Result<HttpResponse> {
    let query = Fields::of_query(&request)?;
    match passes::holder_of_link(&app, query.text("token")).await {
        Ok(caller) => start(&app, &request, caller, query.text("next")).await,
        Err(problem) if problem.status == 401 => {
            let problem = Problem::unauthorized("this link has expired; go back to where you found it for a new one");
            sign_in_page(app, &request, "", Some(&problem))
        }
        Err(problem) => Err(problem),
    }
}

pub async fn sign_out(visit: Visit, request: HttpRequest) -> Result<HttpResponse> {
    passes::end(&visit.app, &token(&request).unwrap_or_default()).await?;
    Ok(redirect_with_cookie(&visit.app, &request, "/dashboard/sign-in", ""))
}
