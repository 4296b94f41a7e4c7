//! The routes that take events in.

use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::http::header::ContentType;
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse, post};
use payhook_shared::event::{EventInput, NewEvent};
use payhook_shared::input::Invalid;
use payhook_shared::store::Accepted;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::ops::App;
use crate::ops::Caller;
use crate::ops::publish;
use crate::problem::Result;
use crate::request::body::{self, Body, Text};
use crate::request::{auth, idempotency, observe};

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

/// Turns a body and its `Idempotency-Key` into events. A body's fault waits until here, where the key is known.
pub async fn read(
    app: &Data<App>,
    caller: &Caller,
    request: &HttpRequest,
    body: &Result<Arc<Text>>,
    parse: impl FnOnce(&App, &Caller, &str, Option<&str>) -> Result<Vec<NewEvent>> + Send + 'static,
) -> Result<Vec<NewEvent>> {
    let (body, key) = (body.clone()?, idempotency::key(request)?.map(str::to_owned));
    let (shared, publisher) = (app.clone(), caller.clone());
    let mut events =
        caller.compute(app, body.text.len(), move || parse(&shared, &publisher, &body.text, key.as_deref())).await??;
    let trace = observe::trace_of(request);
    events.iter_mut().for_each(|event| event.content.trace = trace);
    Ok(events)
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
    let caller = publish::publisher(&app, &auth::presented_key(&request)?).await?;
    let body = body.event_text(&app, &caller).await.map(Arc::new);
    let accepted = publish::as_publisher(&app, &caller, async |caller| {
        let events = read(&app, caller, &request, &body, |app, caller, text, key| {
            Ok(vec![publish::check(app, caller, body::parse(text)?, key.map(Into::into))?])
        });
        publish::store(&app, caller, events.await?, false).await
    });
    let accepted = accepted.await?;
    Ok(HttpResponse::build(status_of(&accepted)).json(accepted.first()))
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
    let caller = publish::publisher(&app, &auth::presented_key(&request)?).await?;
    let largest = app.rules().limits.max_batch_bytes;
    let body = body
        .text(&app, Some(&caller), largest, || format!("a batch may be at most {largest} bytes (--max-batch-bytes)"));
    let body = body.await.map(Arc::new);
    let accepted = publish::as_publisher(&app, &caller, async |caller| {
        let events = read(&app, caller, &request, &body, read_batch).await?;
        publish::store(&app, caller, events, true).await
    });
    let data = accepted.await?;
    let (status, bytes) = (status_of(&data), data.iter().map(|event| 100 * event.deliveries.len()).sum());
    let answer =
        caller.compute(&app, bytes, move || idempotency::answer(status, &AcceptedBatch { data }, None)).await?;
    Ok(HttpResponse::build(status).content_type(ContentType::json()).body(answer.body))
}

fn read_batch(app: &App, caller: &Caller, text: &str, key: Option<&str>) -> Result<Vec<NewEvent>> {
    let (count, most) = (body::parse::<BatchOutline>(text)?.events.len(), app.rules().limits.max_batch_events);
    if !(1..=most).contains(&count) {
        let invalid = Invalid::new("events", format!("must hold 1 to {most} events (--max-batch-events)"));
        return Err(Invalid { too_large: count > most, ..invalid }.into());
    }
    let events = body::parse::<BatchInput>(text)?.events.into_iter().enumerate().map(|(index, input)| {
        // The line break keeps these apart from any key that a header can hold.
        let key = key.map(|key| format!("{key}\n{index}").into());
        publish::check(app, caller, input, key).map_err(|problem| publish::in_batch(problem, index))
    });
    events.collect()
}
