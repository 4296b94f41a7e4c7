//! The routes of pull webhooks.

use std::convert::Infallible;
use std::rc::Rc;
use std::time::Duration;

use actix_web::http::StatusCode;
use actix_web::http::header::ContentType;
use actix_web::web::{Bytes, Data, Path};
use actix_web::{HttpRequest, HttpResponse, post};
use futures_util::stream;
use tokio::sync::Notify;
use tokio::time::sleep;

use crate::ops::webhooks::pull::{self, AckInput, Acknowledged, Poll, Pulled, ReceiveInput};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;

/// A waiting poll is sent a space this often. That keeps proxies from closing it, and only a write shows that its
/// client has gone.
const HEARTBEAT: Duration = Duration::from_secs(2);

/// Fetch deliveries
///
/// Each is an attempt, which fails unless it is acknowledged within the webhook's `timeoutMs`. While the poll waits,
/// white space comes before the JSON.
#[utoipa::path(tag = "Webhooks", request_body = Option<ReceiveInput>, responses(
    (status = 200, description = "Requests, signed as they would be sent.", body = Pulled),
    (status = 409, description = "It is not a pull webhook."),
))]
#[post("/api/v1/webhooks/{id}/receive")]
pub async fn receive_deliveries(app: Data<App>, caller: Caller, id: Path<String>, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let input: ReceiveInput = body::parse_optional(&body.small_text(&app, &caller).await?.text)?;
    let poll = Poll::begin(&app, &caller, &id, input).await?;
    let pulled = poll.fetch(&app).await?;
    if !pulled.data.is_empty() || !poll.waits() {
        return Ok(HttpResponse::Ok().json(pulled));
    }

    let beat = Rc::new(Notify::new());
    let asked = beat.clone();
    // The first write to a closed connection succeeds, and the second ends this future.
    let check_client = async move || {
        for _ in 0..2 {
            asked.notify_one();
            sleep(Duration::from_millis(2)).await;
        }
    };
    // The status has been sent by then, so an error is left for the next poll to meet.
    let waiting = Box::pin(async move { poll.wait(&app, &caller, check_client).await.unwrap_or_default() });
    let chunks = stream::unfold(Some((waiting, beat)), async |state| {
        let (mut waiting, beat) = state?;
        tokio::select! {
            pulled = &mut waiting => return Some((Ok::<Bytes, Infallible>(serde_json::json!(pulled).to_string().into()), None)),
            () = beat.notified() => {}
            () = sleep(HEARTBEAT) => {}
        }
        Some((Ok(Bytes::from_static(b" ")), Some((waiting, beat))))
    });
    Ok(HttpResponse::Ok()
        .content_type(ContentType::json())
        .insert_header(("X-Accel-Buffering", "no"))
        .streaming(chunks))
}

/// Answer fetched deliveries
///
/// Each result is judged by the provider's rule, like a receiver's answer.
#[utoipa::path(tag = "Webhooks", request_body = AckInput, responses(
    (status = 200, description = "What was recorded.", body = Acknowledged),
    (status = 409, description = "It is not a pull webhook."),
))]
#[post("/api/v1/webhooks/{id}/ack")]
pub async fn acknowledge_deliveries(
    app: Data<App>,
    caller: Caller,
    id: Path<String>,
    request: HttpRequest,
    body: Body,
) -> Result<HttpResponse> {
    caller.require(Action::Manage)?;
    let body = body.event_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        let answer = pull::acknowledge(&app, caller, &id, body::parse::<AckInput>(&body.text)?).await?;
        Ok(idempotency::answer(StatusCode::OK, &answer, None))
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}
