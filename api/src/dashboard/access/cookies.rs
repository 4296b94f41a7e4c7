//! The cookies that hold sessions: one for each tab's path, and the newest session's for a plain address.

use actix_web::http::header::{COOKIE, HeaderValue, SET_COOKIE};
use actix_web::{HttpMessage, HttpRequest, HttpResponse};

use super::tab::{self, ROOT, Tab};
use crate::dashboard::parts::response::{origin, redirect};
use crate::ops::App;

const SESSION: &str = "payhook_session";
/// Shows that the browser takes cookies here.
const PROBE: &str = "payhook_cookies";

/// Holds a sign-in at the identity provider while it is under way.
const TICKET: &str = "payhook_sign_in";

/// Not `request.cookie`, which finds nothing if another application on the host has set a malformed one.
fn values(request: &HttpRequest, name: &str) -> Vec<String> {
    let headers = Vec::from_iter(request.headers().get_all(COOKIE).map(|all| String::from_utf8_lossy(all.as_bytes())));
    let pairs = headers.iter().flat_map(|header| header.split(';'));
    pairs.filter_map(|pair| Some(pair.trim().strip_prefix(name)?.strip_prefix('=')?.to_owned())).collect()
}

/// The token of the request's session. A tab gets its own or none.
pub fn token(app: &App, request: &HttpRequest) -> Option<String> {
    let (tab, mut tokens) = (request.extensions().get::<Tab>().cloned(), values(request, SESSION).into_iter());
    match tab {
        Some(Tab::Carrying(token)) => Some(token),
        Some(tab) => tokens.find(|token| Tab::of_session(app, token) == tab),
        None => tokens.next().filter(|_| !tab::is_framed(request)),
    }
}

pub fn are_taken(request: &HttpRequest) -> bool {
    !values(request, PROBE).is_empty()
}

/// An empty value removes the cookie.
fn set(app: &App, request: &HttpRequest, response: &mut HttpResponse, name: &str, value: &str, path: &str) {
    // Browsers that block third-party cookies still take a partitioned one. Lax, as links come from the platform's site.
    let reach = match (tab::is_framed(request), origin(app, request).starts_with("https:")) {
        (true, _) => "Secure; SameSite=None; Partitioned",
        (false, true) => "Secure; SameSite=Lax",
        (false, false) => "SameSite=Lax",
    };
    let end = if value.is_empty() { "; Max-Age=0" } else { "" };
    if let Ok(cookie) = HeaderValue::try_from(format!("{name}={value}; Path={path}; HttpOnly; {reach}{end}")) {
        response.headers_mut().append(SET_COOKIE, cookie);
    }
}

/// Sets a cookie that the next request may or may not bring along.
pub fn probe(app: &App, request: &HttpRequest, response: &mut HttpResponse) {
    set(app, request, response, PROBE, "taken", ROOT);
}

/// Keeps a ticket and the page to go on to, or with none forgets them.
pub fn keep_ticket(app: &App, request: &HttpRequest, response: &mut HttpResponse, kept: Option<(&str, &str)>) {
    let value = kept.map(|(ticket, next)| format!("{ticket}~{}", hex::encode(next)));
    set(app, request, response, TICKET, &value.unwrap_or_default(), "/dashboard/sign-in");
}

pub fn ticket(request: &HttpRequest) -> Option<(String, String)> {
    let value = values(request, TICKET).pop()?;
    let (ticket, next) = value.split_once('~')?;
    Some((ticket.to_owned(), String::from_utf8(hex::decode(next).ok()?).ok()?))
}

/// Sends the browser to a page in the session's tab.
pub fn enter(app: &App, request: &HttpRequest, token: &str, plain: &str) -> HttpResponse {
    let tab = Tab::of_session(app, token);
    let mut response = redirect(&tab.address(plain));
    set(app, request, &mut response, SESSION, token, &tab.root());
    response
}

/// As `enter`, for a new session, which a plain address leads to from now on.
pub fn begin(app: &App, request: &HttpRequest, token: &str, plain: &str) -> HttpResponse {
    let has_tabs = tab::is_navigation(request) || tab::is_framed(request);
    let mut response = if has_tabs { enter(app, request, token, plain) } else { redirect(plain) };
    if !tab::is_framed(request) {
        set(app, request, &mut response, SESSION, token, ROOT);
    }
    response
}

pub fn forget(app: &App, request: &HttpRequest, token: &str, mut response: HttpResponse) -> HttpResponse {
    set(app, request, &mut response, SESSION, "", &Tab::of_session(app, token).root());
    if values(request, SESSION).last().is_some_and(|newest| newest == token) {
        set(app, request, &mut response, SESSION, "", ROOT);
    }
    response
}
