//! A small HTTP server that stands in for a merchant's.

use std::net::SocketAddr;
use std::sync::Arc;

use actix_web::dev::Server;
use actix_web::http::StatusCode;
use actix_web::{App, HttpRequest, HttpResponse, HttpServer, web};
use anyhow::{Context, Result};
use http::{HeaderMap, HeaderName, HeaderValue};
use payhook_shared::provider::Provider;

/// Room for the largest event after form encoding, even where the operator has raised the limit.
const MAX_BODY_BYTES: usize = 64 << 20;

pub struct Request {
    pub method: String,
    /// The path with the query.
    pub target: String,
    pub headers: HeaderMap,
    pub body: web::Bytes,
}

pub struct Answer {
    pub status: u16,
    pub body: String,
}

impl Answer {
    pub fn new(status: u16, body: &str) -> Self {
        Self { status, body: body.to_owned() }
    }

    /// What `provider` counts as success, or a refusal.
    pub fn for_signature(provider: &Provider, holds: bool) -> Self {
        let (status, body) = if holds { provider.success_answer() } else { (401, "the signature does not hold") };
        Self::new(status, body)
    }
}

/// Binds `address`. The server runs while it is awaited.
pub fn bind(
    address: &str,
    answer: impl Fn(&Request) -> Answer + Send + Sync + 'static,
) -> Result<(SocketAddr, Server)> {
    let listener = std::net::TcpListener::bind(address.trim())
        .with_context(|| format!("cannot listen on {address}; choose another address with --listen"))?;
    let address = listener.local_addr()?;
    let answer = Arc::new(answer);
    let handle = move |request: HttpRequest, body: web::Bytes| {
        let method = request.method().to_string();
        let Answer { status, body } =
            answer(&Request { method, target: request.uri().to_string(), headers: headers_of(&request), body });
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        std::future::ready(HttpResponse::build(status).content_type("text/plain; charset=utf-8").body(body))
    };
    let app =
        move || App::new().app_data(web::PayloadConfig::new(MAX_BODY_BYTES)).default_service(web::to(handle.clone()));
    Ok((address, HttpServer::new(app).workers(1).disable_signals().listen(listener)?.run()))
}

/// actix-web has its own header types.
fn headers_of(request: &HttpRequest) -> HeaderMap {
    let headers = request.headers().iter().filter_map(|(name, value)| {
        HeaderName::try_from(name.as_str()).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok())
    });
    headers.collect()
}
