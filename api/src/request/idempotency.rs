//! `Idempotency-Key` on a POST.

use actix_web::http::StatusCode;
use actix_web::http::header::ContentType;
use actix_web::{HttpRequest, HttpResponse};
use payhook_shared::input::{self, Invalid};
use payhook_shared::json;
use payhook_shared::store::Answer;
use serde::Serialize;

use crate::ops::access::idempotency;
use crate::ops::{App, Caller};
use crate::problem::Result;

pub const HEADER: &str = "Idempotency-Key";

pub fn key(request: &HttpRequest) -> Result<Option<&str>> {
    let Some(value) = request.headers().get(HEADER) else { return Ok(None) };
    Ok(Some(input::line(HEADER, value.to_str().map_err(|_| Invalid::new(HEADER, "must be ASCII"))?, 255)?))
}

/// `merchant_id` is whose data the answer holds.
pub fn answer(status: StatusCode, body: &impl Serialize, merchant_id: Option<&str>) -> Answer {
    let body = serde_json::to_string(body).expect("every answer has texts for its keys");
    Answer { status: status.as_u16(), body, merchant_id: merchant_id.map(Into::into) }
}

/// Answers with what `work` gives, or with what it gave if the request has been here before.
pub async fn respond(
    app: &App,
    caller: &Caller,
    request: &HttpRequest,
    body: &str,
    work: impl AsyncFnOnce(&Caller) -> Result<Answer>,
) -> Result<HttpResponse> {
    let answer = match key(request)? {
        None => work(caller).await?,
        Some(key) => {
            let body = json::canonical(if body.trim().is_empty() { "{}" } else { body });
            idempotency::run(app, caller, key, &format!("{}?{}\n{body}", request.path(), request.query_string()), work)
                .await?
        }
    };
    let status = StatusCode::from_u16(answer.status).unwrap_or(StatusCode::OK);
    if status == StatusCode::NO_CONTENT {
        return Ok(HttpResponse::NoContent().finish());
    }
    Ok(HttpResponse::build(status).content_type(ContentType::json()).body(answer.body))
}
