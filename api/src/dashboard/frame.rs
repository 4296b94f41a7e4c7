//! Sessions inside another site's frame.
//!
//! A link that is opened in a frame gets a partitioned cookie, which browsers that block third-party cookies still
//! take, and is sent on to `/dashboard/in/TOKEN`. If the cookie comes along, the token leaves the address again. If
//! not, it stays there, and every link of a page is given it.

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{CONTENT_TYPE, HeaderValue, LOCATION};
use actix_web::{HttpMessage, HttpRequest};

pub const COOKIE: &str = "payhook_frame";
const ROOT: &str = "/dashboard";
const PREFIX: &str = "/dashboard/in/";

/// A session's token, from the address.
#[derive(Clone)]
pub struct Carried(pub String);

/// The page's script says so for its own requests.
pub fn is_framed(request: &HttpRequest) -> bool {
    let destination = request.headers().get("sec-fetch-dest");
    destination.is_some_and(|destination| destination == "iframe" || destination == "frame")
        || request.headers().contains_key("x-framed")
}

pub fn cookie(token: &str) -> String {
    format!("{COOKIE}={token}; Path={ROOT}; HttpOnly; Secure; SameSite=None; Partitioned")
}

/// A page's address, with the token in it.
pub fn carrying(token: &str, page: &str) -> String {
    page.replacen(ROOT, &format!("{PREFIX}{token}"), 1)
}

/// The token in an address, and the address without it.
pub fn split(address: &str) -> Option<(&str, String)> {
    let (token, rest) = address.strip_prefix(PREFIX)?.split_at_checked(64)?;
    let is_whole =
        token.bytes().all(|byte| byte.is_ascii_hexdigit()) && (rest.is_empty() || rest.starts_with(['/', '?']));
    is_whole.then(|| (token, format!("{ROOT}{rest}")))
}

/// Has the request routed as if the token were not in its address.
pub fn take_token(request: &mut ServiceRequest, token: &str) {
    request.match_info_mut().skip_bytes(PREFIX.len() - ROOT.len() + token.len());
    request.extensions_mut().insert(Carried(token.to_owned()));
}

/// Puts the token into the answer's redirect, links and forms. Quotes in users' text are escaped, so none is touched.
pub fn carry_on(mut response: ServiceResponse, token: &str) -> ServiceResponse {
    let location = response.headers().get(LOCATION).and_then(|to| to.to_str().ok()).filter(|to| to.starts_with(ROOT));
    if let Some(Ok(to)) = location.map(|to| HeaderValue::try_from(carrying(token, to))) {
        response.headers_mut().insert(LOCATION, to);
    }
    if !response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
        return response;
    }
    response.map_body(|_, body| match body.try_into_bytes() {
        Ok(html) => {
            let own = format!("{PREFIX}{token}");
            let html =
                ["href=\"", "action=\""].iter().fold(String::from_utf8_lossy(&html).into_owned(), |html, attribute| {
                    html.replace(&format!("{attribute}{ROOT}"), &format!("{attribute}{own}"))
                });
            BoxBody::new(html.replace(&format!("{own}/assets/"), &format!("{ROOT}/assets/")))
        }
        Err(body) => body,
    })
}
