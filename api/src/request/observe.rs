//! Gives each request an id, a log line and its place in the metrics.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use actix_web::body::MessageBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::header::{HeaderName, HeaderValue};
use actix_web::http::{ConnectionType, Method};
use actix_web::middleware::Next;
use actix_web::web::Data;
use actix_web::{Error, HttpMessage, HttpRequest};
use payhook_shared::trace::TraceParent;
use payhook_shared::traces;
use tracing::{Instrument, Level};
use uuid::Uuid;

use crate::ops::App;
use crate::problem::Problem;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const PUBLISH_ROUTES: [&str; 2] = ["/api/v1/events", "/api/v1/events/batch"];
const METHODS: [&str; 7] = ["POST", "GET", "PATCH", "DELETE", "PUT", "HEAD", "OPTIONS"];

/// The caller's own id, if it is one that is safe in a log, or else a new one.
fn request_id(request: &ServiceRequest) -> String {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:=/+".contains(&byte);
    let given = request.headers().get(REQUEST_ID).and_then(|value| value.to_str().ok());
    match given.filter(|id| (1..=128).contains(&id.len()) && id.bytes().all(is_plain)) {
        Some(id) => id.to_owned(),
        None => Uuid::new_v4().simple().encode_lower(&mut Uuid::encode_buffer()).to_owned(),
    }
}

/// Told apart by hand, as matching the patterns a second time would slow every publish.
fn publish_route(path: &str) -> Option<&'static str> {
    let application = path.strip_prefix("/api/v1/app/").and_then(|rest| rest.strip_suffix("/msg"));
    match application {
        Some(name) if !name.contains('/') => Some("/api/v1/app/{app}/msg"),
        _ => PUBLISH_ROUTES.into_iter().find(|route| *route == path),
    }
}

struct RequestId(String);

/// `None` for a publish, which leaves no audit record.
pub fn id_of(request: &HttpRequest) -> Option<String> {
    request.extensions().get::<RequestId>().map(|id| id.0.clone())
}

/// The span that the caller is in, if traces are on.
pub fn trace_of(request: &HttpRequest) -> Option<TraceParent> {
    TraceParent::parse(traces::are_on().then(|| request.headers().get("traceparent"))??.to_str().ok()?)
}

pub async fn request<B: MessageBody>(mut request: ServiceRequest, next: Next<B>) -> Result<ServiceResponse<B>, Error> {
    let (started, request_id) = (Instant::now(), request_id(&request));
    let publish_route = publish_route(request.path()).filter(|_| request.method() == Method::POST);
    let is_publish = publish_route.is_some();
    if !is_publish {
        request.extensions_mut().insert(RequestId(request_id.clone()));
    }
    let method = METHODS.into_iter().find(|method| *method == request.method().as_str()).unwrap_or("other");
    if method == "HEAD" {
        // The connection has seen what was asked, and leaves the body out.
        request.head_mut().method = Method::GET;
    }
    let mut response = next.call(request).instrument(tracing::debug_span!("request", request_id)).await?;
    let (request, status, took) = (response.request(), response.status(), started.elapsed());
    // The pattern stands for the path, which may hold a token.
    let pattern = if is_publish { None } else { request.match_pattern() };
    let route = publish_route.or(pattern.as_deref()).unwrap_or("other");
    let mut is_draining = false;
    if let Some(app) = request.app_data::<Data<App>>() {
        is_draining = app.config.draining.load(Relaxed);
        app.metrics().count_request(method, route, status.as_str());
        if is_publish {
            app.metrics().time_publish(took);
        }
    }
    // A problem's detail may quote the request, so only its code is logged.
    let code = response.response().error().and_then(Error::as_error::<Problem>).map(|problem| problem.code);
    let (status, duration_ms) = (status.as_u16(), u64::try_from(took.as_millis()).unwrap_or(u64::MAX));
    macro_rules! log {
        ($level:expr) => {
            tracing::event!(
                $level,
                request_id,
                method,
                route,
                status,
                code,
                duration_ms,
                trace_id = trace_of(request).map(|trace| trace.trace_id()),
                "answered a request"
            )
        };
    }
    if status < 400 && (is_publish || request.method().is_safe()) {
        log!(Level::DEBUG);
    } else {
        log!(Level::INFO);
    }
    if let Ok(request_id) = HeaderValue::try_from(request_id) {
        response.headers_mut().insert(REQUEST_ID, request_id);
    }
    if is_draining {
        // So that the client's next request goes to another node, and not into a connection that is being closed.
        response.response_mut().head_mut().set_connection_type(ConnectionType::Close);
    }
    Ok(response)
}
