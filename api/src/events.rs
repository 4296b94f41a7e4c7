//! Publishing events, and reading them back.

use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::web::{Data, Path};
use actix_web::{HttpRequest, HttpResponse, get, post};
use payhook_shared::event::{Event, EventInput, NewEvent};
use payhook_shared::input::{self, Invalid};
use payhook_shared::key::Scope;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::{Accepted, EventFilter, PublishError};
use payhook_shared::time::Time;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use utoipa::{IntoParams, ToSchema};

use crate::app::App;
use crate::auth::{self, Action, Caller};
use crate::body::{self, Body, Text};
use crate::params;
use crate::problem::{Problem, Result};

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

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Event)]
struct EventView<'a> {
    id: &'a str,
    merchant_id: &'a str,
    #[serde(rename = "type")]
    event_type: &'a str,
    #[schema(value_type = HashMap<String, serde_json::Value>)]
    data: &'a RawValue,
    livemode: bool,
    /// Made by a test route.
    test: bool,
    ordering_key: Option<&'a str>,
    deliver_at: Option<Time>,
    callback_url: Option<&'a str>,
    created_at: Time,
}

impl EventView<'_> {
    fn of(event: &Event) -> EventView<'_> {
        let content = &event.content;
        EventView {
            id: &event.id,
            merchant_id: &content.merchant_id,
            event_type: &content.event_type,
            data: serde_json::from_str(&content.data).unwrap_or(RawValue::NULL),
            livemode: content.livemode,
            test: event.test,
            ordering_key: content.ordering_key.as_deref(),
            deliver_at: content.deliver_at,
            callback_url: content.callback_url.as_deref(),
            created_at: event.created_at(),
        }
    }
}

#[derive(Debug, Clone, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct EventParams {
    pub merchant_id: Option<String>,
    pub id: Option<String>,
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    /// Accepted at this time or later.
    #[param(inline)]
    pub since: Option<Time>,
    /// Accepted before this time.
    #[param(inline)]
    pub until: Option<Time>,
    /// A page of large events may hold fewer.
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct OwnerParams {
    /// Needed if several merchants have an event with this id.
    merchant_id: Option<String>,
}

pub async fn list(app: &App, caller: &Caller, wanted: EventParams) -> Result<Page<Event>> {
    let scope = caller.require_for(Action::Read, wanted.merchant_id.as_deref())?;
    let filter = EventFilter {
        id: stored_id(app, &scope, wanted.id).await?,
        event_type: wanted.event_type,
        period: params::period(wanted.since, wanted.until)?,
    };
    Ok(app.store.events(&scope, &filter, params::paging(wanted.limit, wanted.cursor.as_deref())?).await?)
}

pub async fn find(app: &App, caller: &Caller, merchant_id: Option<&str>, id: &str) -> Result<Event> {
    let scope = caller.require_for(Action::Read, merchant_id)?;
    let id = input::line("id", id, 255).map_err(|_| Problem::not_found("event"))?;
    let filter = EventFilter { id: stored_id(app, &scope, Some(id.to_owned())).await?, ..EventFilter::default() };
    let mut found = app.store.events(&scope, &filter, Paging::first(1)).await?;
    if found.next_cursor.is_some() {
        return Err(Problem::invalid("merchantId", "is required: several merchants have an event with this id"));
    }
    found.data.pop().ok_or_else(|| Problem::not_found("event"))
}

/// A publisher's own id keeps its case; one that payhook made is a UUID in lower case, however it is asked for.
pub async fn stored_id(app: &App, scope: &Scope, id: Option<String>) -> Result<Option<String>> {
    let canonical = id.as_ref().and_then(|id| id.parse::<uuid::Uuid>().ok()).map(|id| id.to_string());
    if canonical.is_none() || canonical == id {
        return Ok(id);
    }
    let as_given = EventFilter { id, ..EventFilter::default() };
    let is_own = !app.store.events(scope, &as_given, Paging::first(1)).await?.data.is_empty();
    Ok(if is_own { as_given.id } else { canonical })
}

/// Reads a body that holds at most one event's data.
pub async fn read_one(app: &App, body: Body) -> Result<Text> {
    let largest = app.rules().limits.max_event_bytes;
    body.text(app, largest + ENVELOPE_BYTES, || {
        format!("an event's `data` may be at most {largest} bytes (--max-event-bytes)")
    })
    .await
}

/// Runs `work` for a caller who may publish. Most requests skip the look-up, as the commit checks the key again.
async fn as_publisher<T>(app: &App, request: &HttpRequest, work: impl AsyncFnOnce(&Caller) -> Result<T>) -> Result<T> {
    let hash = app.store.hash_key(&auth::presented_key(request)?);
    let remembered = app.store.recent_publisher(hash).map(|key| Caller::of(key, hash));
    let was_remembered = remembered.is_some();
    let caller = match remembered {
        Some(caller) => caller,
        None => Caller::identify(app, hash).await?,
    };
    caller.throttle(app)?;
    caller.require(Action::Publish)?;
    let result = work(&caller).await;
    if was_remembered && result.as_ref().is_err_and(|problem| problem.status < 500) {
        // A revoked key must learn nothing but that.
        Caller::identify(app, hash).await?.require(Action::Publish)?;
    }
    result
}

fn check(app: &App, caller: &Caller, mut input: EventInput<'_>, idempotency_key: Option<Arc<str>>) -> Result<NewEvent> {
    if caller.merchant_id.is_some() {
        input.merchant_id = Some(caller.require_merchant(Action::Publish, input.merchant_id.as_deref())?);
    }
    Ok(NewEvent { idempotency_key, ..input.check(app.rules())? })
}

fn idempotency_key(request: &HttpRequest) -> Result<Option<&str>> {
    const NAME: &str = "Idempotency-Key";
    let Some(value) = request.headers().get(NAME) else { return Ok(None) };
    Ok(Some(input::line(NAME, value.to_str().map_err(|_| Invalid::new(NAME, "must be ASCII"))?, 255)?))
}

fn in_batch(mut problem: Problem, index: usize) -> Problem {
    let place = format!("events[{index}]");
    problem.detail = match &problem.field {
        Some(_) if problem.detail.starts_with('`') => format!("`{place}.{}", &problem.detail[1..]),
        _ => format!("`{place}`: {}", problem.detail),
    };
    problem.field = Some(problem.field.map_or(place.clone(), |field| format!("{place}.{field}")));
    problem
}

/// Gives 200 if every event is a repeat, else 202.
async fn store(
    app: &App,
    caller: &Caller,
    events: Vec<NewEvent>,
    is_batch: bool,
) -> Result<(StatusCode, Vec<Accepted>)> {
    let stored_key = Some(caller.key_hash).filter(|hash| app.admin_hash != Some(*hash));
    let accepted = app.store.publish(events, stored_key).await.map_err(|error| {
        let wrong = |field: &str| Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_field", &error).about(field);
        let (problem, index) = match error {
            PublishError::Conflict { index, .. } => (Problem::conflict(&error), index),
            PublishError::NoCallbackWebhook { index } => (wrong("callbackUrl"), index),
            PublishError::Refused(_) => return wrong("data"),
            PublishError::Revoked => return auth::unknown_key(),
            PublishError::Overloaded => return Problem::overloaded(),
            PublishError::Unavailable(_) => return Problem::unavailable(),
        };
        if is_batch { in_batch(problem, index) } else { problem }
    })?;
    for event in &accepted {
        let delivery_ids = || event.deliveries.iter().map(|delivery| delivery.id).collect::<Vec<_>>();
        tracing::debug!(event_id = &*event.id, delivery_ids = ?delivery_ids(), "accepted an event");
    }
    Ok((if accepted.iter().all(|event| event.repeated) { StatusCode::OK } else { StatusCode::ACCEPTED }, accepted))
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
    as_publisher(&app, &request, async |caller| {
        let mut body = read_one(&app, body).await?;
        let event = check(
            &app,
            caller,
            body::parse(&std::mem::take(&mut body.text))?,
            idempotency_key(&request)?.map(Into::into),
        )?;
        let (status, accepted) = store(&app, caller, vec![event], false).await?;
        Ok(HttpResponse::build(status).json(accepted.first()))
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
    as_publisher(&app, &request, async |caller| {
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
            check(&app, caller, input, key.map(|key| format!("{key}\n{index}").into()))
                .map_err(|problem| in_batch(problem, index))
        });
        let events = events.collect::<Result<_>>()?;
        drop(text);
        let (status, data) = store(&app, caller, events, true).await?;
        Ok(HttpResponse::build(status).json(AcceptedBatch { data }))
    })
    .await
}

/// List events
#[utoipa::path(tag = "Events", params(EventParams), responses((status = 200, description = "Events.", body = Page<EventView>)))]
#[get("/api/v1/events")]
pub async fn list_events(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<HttpResponse> {
    let page = list(&app, &caller, params::query(&request)?).await?;
    Ok(HttpResponse::Ok()
        .json(Page { data: page.data.iter().map(EventView::of).collect(), next_cursor: page.next_cursor }))
}

/// Get an event
#[utoipa::path(tag = "Events", params(OwnerParams), responses((status = 200, description = "The event.", body = EventView)))]
#[get("/api/v1/events/{id}")]
pub async fn get_event(app: Data<App>, caller: Caller, id: Path<String>, request: HttpRequest) -> Result<HttpResponse> {
    let OwnerParams { merchant_id } = params::query(&request)?;
    Ok(HttpResponse::Ok().json(EventView::of(&find(&app, &caller, merchant_id.as_deref(), &id).await?)))
}
