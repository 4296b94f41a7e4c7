//! The routes that take events in.

use actix_web::http::StatusCode;
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::event::EventInput;
use payhook_shared::input::{self, Invalid};
use payhook_shared::store::Accepted;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{self, Body, Text};
use crate::ops::App;
use crate::ops::publish;
use crate::problem::Result;

/// Room in a request for the fields around `data`.
const ENVELOPE_BYTES: usize = 16 << 10;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct BatchInput<'a> {
    #[serde(borrow)]
    #[schema(min_items = 1)]
    events: Vec<EventInput<'a>>,
}

/// Counts a batch's events in no memory, as tiny ones would take many times the room of their text.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct BatchOutline {
    events: Vec<serde::de::IgnoredAny>,
}

#[derive(Serialize, ToSchema)]
struct AcceptedBatch {
    /// In the order sent.
    data: Vec<Accepted>,
}

/// Reads a body that holds at most one event's data.
pub async fn read_one(app: &App, body: Body) -> Result<Text> {
    let largest = app.rules().limits.max_event_bytes;
    body.text(app, largest + ENVELOPE_BYTES, || {
        format!("an event's `data` may be at most {largest} bytes (--max-event-bytes)")
    })
    .await
}

fn idempotency_key(request: &HttpRequest) -> Result<Option<&str>> {
    const NAME: &str = "Idempotency-Key";
    let Some(value) = request.headers().get(NAME) else { return Ok(None) };
    Ok(Some(input::line(NAME, value.to_str().map_err(|_| Invalid::new(NAME, "must be ASCII"))?, 255)?))
}

fn status_of(accepted: &[Accepted]) -> StatusCode {
    if accepted.iter().all(|event| event.repeated) { StatusCode::OK } else { StatusCode::ACCEPTED }
}

/// Publish an event
#[utoipa::path(
    tag = "Events",
    request_body = EventInput,
    params(("Idempotency-Key" = Option<String>, Header, description = "Makes a repeat safe, as `id` does.")),
    responses(
        (status = 202, description = "The event and its deliveries are on disk.", body = Accepted),
        (status = 200, description = "It was accepted before; this is the first answer.", body = Accepted),
        (status = 409, description = "The id or Idempotency-Key belongs to another event."),
    )
)]
#[post("/api/v1/events")]
pub async fn publish_event(app: Data<App>, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    publish::as_publisher(&app, &crate::auth::presented_key(&request)?, async |caller| {
        let mut body = read_one(&app, body).await?;
        let event = publish::check(
            &app,
            caller,
            body::parse(&std::mem::take(&mut body.text))?,
            idempotency_key(&request)?.map(Into::into),
        )?;
        let accepted = publish::store(&app, caller, vec![event], false).await?;
        Ok(HttpResponse::build(status_of(&accepted)).json(accepted.first()))
    })
    .await
}

/// Publish several events, all or none
#[utoipa::path(
    tag = "Events",
    request_body = BatchInput,
    params(("Idempotency-Key" = Option<String>, Header, description = "Makes a repeat of the whole batch safe.")),
    responses(
        (status = 202, description = "All are on disk.", body = AcceptedBatch),
        (status = 200, description = "All were accepted before; these are the first answers.", body = AcceptedBatch),
        (status = 409, description = "An id or the Idempotency-Key belongs to another event."),
    )
)]
#[post("/api/v1/events/batch")]
pub async fn publish_batch(app: Data<App>, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    publish::as_publisher(&app, &crate::auth::presented_key(&request)?, async |caller| {
        let (largest, most) = (app.rules().limits.max_batch_bytes, app.rules().limits.max_batch_events);
        let mut body =
            body.text(&app, largest, || format!("a batch may be at most {largest} bytes (--max-batch-bytes)")).await?;
        let (text, key) = (std::mem::take(&mut body.text), idempotency_key(&request)?);
        let count = body::parse::<BatchOutline>(&text)?.events.len();
        if !(1..=most).contains(&count) {
            let invalid = Invalid::new("events", format!("must hold 1 to {most} events (--max-batch-events)"));
            return Err(Invalid { too_large: count > most, ..invalid }.into());
        }
        let events = body::parse::<BatchInput>(&text)?.events.into_iter().enumerate().map(|(index, input)| {
            // The line break keeps these apart from any key that a header can hold.
            publish::check(&app, caller, input, key.map(|key| format!("{key}\n{index}").into()))
                .map_err(|problem| publish::in_batch(problem, index))
        });
        let events = events.collect::<Result<_>>()?;
        drop(text);
        let data = publish::store(&app, caller, events, true).await?;
        Ok(HttpResponse::build(status_of(&data)).json(AcceptedBatch { data }))
    })
    .await
}
