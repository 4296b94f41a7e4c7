//! Each tab and frame names its session in its address, so that signing in elsewhere changes nothing in it.
//!
//! Under `/dashboard/as/NAME`, the name is no secret: the session's token is in a cookie for that path. A browser that
//! takes no cookies has the token itself in the address, under `/dashboard/in/TOKEN`. Pages are written with plain
//! addresses, and given the tab's own on their way out.

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{ACCEPT, CONTENT_TYPE, HeaderValue, LOCATION};
use actix_web::{HttpMessage, HttpRequest};

use crate::ops::App;

pub const ROOT: &str = "/dashboard";
const NAME_BYTES: usize = 8;
/// What is the same for every tab.
const COMMON: [&str; 5] = ["/as/", "/in/", "/assets/", "/sign-in", "/portal"];

#[derive(Clone, PartialEq, Eq)]
pub enum Tab {
    Named(String),
    Carrying(String),
}

impl Tab {
    pub fn of_session(app: &App, token: &str) -> Tab {
        Tab::Named(hex::encode(&app.hash(&format!("tab of {token}")).0[..NAME_BYTES]))
    }

    /// The tab that an address names, and the address without it.
    pub fn split(address: &str) -> Option<(Tab, String)> {
        let (kind, rest) = address.strip_prefix(ROOT)?.split_at_checked(4)?;
        let (word, rest) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let tab = match kind {
            "/as/" => Tab::Named(word.to_owned()),
            "/in/" => Tab::Carrying(word.to_owned()),
            _ => return None,
        };
        let is_whole = (1..=64).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_whole.then(|| (tab, format!("{ROOT}{rest}")))
    }

    pub fn root(&self) -> String {
        match self {
            Tab::Named(name) => format!("{ROOT}/as/{name}"),
            Tab::Carrying(token) => format!("{ROOT}/in/{token}"),
        }
    }

    /// A plain address as this tab has it.
    pub fn address(&self, plain: &str) -> String {
        match plain.strip_prefix(ROOT) {
            Some(rest) if !COMMON.iter().any(|start| rest.starts_with(start)) => self.root() + rest,
            _ => plain.to_owned(),
        }
    }

    /// Has the request routed as if its address were plain.
    pub fn take(&self, request: &mut ServiceRequest) {
        request.match_info_mut().skip_bytes(self.root().len() - ROOT.len());
        request.extensions_mut().insert(self.clone());
    }

    /// Keeps the answer's redirect, links and forms in the tab. Quotes in users' text are escaped, so none is touched.
    pub fn keep(&self, mut response: ServiceResponse) -> ServiceResponse {
        let location = response.headers().get(LOCATION).and_then(|to| to.to_str().ok());
        if let Some(Ok(to)) = location.map(|to| HeaderValue::try_from(self.address(to))) {
            response.headers_mut().insert(LOCATION, to);
        }
        if !response.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
            return response;
        }
        response.map_body(|_, body| match body.try_into_bytes() {
            Ok(html) => {
                let (html, mut is_address) = (String::from_utf8_lossy(&html), false);
                let pieces = html.split_inclusive('"').map(|piece| {
                    let comes_next = piece.ends_with(" href=\"") || piece.ends_with(" action=\"");
                    if std::mem::replace(&mut is_address, comes_next) { self.address(piece) } else { piece.to_owned() }
                });
                BoxBody::new(pieces.collect::<String>())
            }
            Err(body) => body,
        })
    }
}

/// The request's address without its tab.
pub fn plain_address(request: &HttpRequest) -> String {
    let address = request.uri().path_and_query().map_or(ROOT, |address| address.as_str());
    Tab::split(address).map_or(address.to_owned(), |(_, plain)| plain)
}

/// The page's script says so for its own requests.
pub fn is_framed(request: &HttpRequest) -> bool {
    let destination = request.headers().get("sec-fetch-dest");
    destination.is_some_and(|destination| destination == "iframe" || destination == "frame")
        || request.headers().contains_key("x-framed")
}

/// Whether a browser is opening a page. Any other client has no tabs.
pub fn is_navigation(request: &HttpRequest) -> bool {
    request.headers().get(ACCEPT).and_then(|types| types.to_str().ok()).is_some_and(|types| types.contains("text/html"))
}
