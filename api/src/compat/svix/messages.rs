//! Messages. A message's id is its event's, which receivers get in `svix-id`.
//!
//! An `eventId` may hold a dot, which an id may not, and is unique only within its application, while a receiver that
//! serves several drops repeats by id. So the id is a hash of both, and the `eventId` is kept as a reference.

use std::collections::HashMap;
use std::sync::Arc;

use actix_web::http::StatusCode;
use actix_web::web::Data;
use actix_web::{HttpRequest, HttpResponse};
use payhook_shared::event::{Content, Event, EventInput, NewEvent};
use payhook_shared::page::Page;
use payhook_shared::time::Time;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};
use uuid::Uuid;

use super::applications::{self, ApplicationIn};
use super::conventions::{self, Call, Query, answer, check_name, no_content, ok};
use super::paging::{self, Read, Walk};
use crate::ops::events::{self, EventParams};
use crate::ops::{Action, App, Caller, merchants, publish};
use crate::problem::{Problem, Result, if_found};
use crate::request::body::{self, Body, Text};
use crate::request::{auth, idempotency};
use crate::rest;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct MessageIn<'a> {
    event_type: String,
    #[serde(borrow)]
    payload: &'a RawValue,
    event_id: Option<String>,
    #[serde(borrow)]
    channels: Option<&'a RawValue>,
    deliver_at: Option<Time>,
    #[serde(borrow)]
    transformations_params: Option<&'a RawValue>,
    #[serde(borrow)]
    application: Option<&'a RawValue>,
}

/// A message may be large, and a list or a map takes many times the room of its text, so these are read only if small.
fn small_part<T: DeserializeOwned>(field: &str, part: Option<&RawValue>) -> Result<Option<T>> {
    const LARGEST: usize = 64 << 10;
    let Some(text) = part.map(RawValue::get) else { return Ok(None) };
    if text.len() > LARGEST {
        return Err(Problem::invalid(field, format!("may be at most {LARGEST} bytes")));
    }
    let mut alone: HashMap<String, T> = body::parse(&format!(r#"{{"{field}":{text}}}"#))?;
    Ok(alone.remove(field))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct MessageOut {
    id: String,
    event_id: Option<String>,
    event_type: Arc<str>,
    payload: Box<RawValue>,
    channels: Option<Vec<String>>,
    deliver_at: Option<Time>,
    timestamp: Time,
}

fn id_of(merchant_id: &str, event_id: &str) -> String {
    let hash = Sha256::new().chain_update(merchant_id).chain_update("\n").chain_update(event_id).finalize();
    format!("msg_{}", Uuid::from_slice(&hash[..16]).unwrap_or_default().simple())
}

impl MessageOut {
    pub fn new(id: &str, timestamp: Time, content: &Content, with_content: bool) -> MessageOut {
        let payload = match (with_content, content.erased) {
            (false, _) => "{}",
            (true, true) => r#"{"expired":true}"#,
            (true, false) => &content.data,
        };
        MessageOut {
            id: id.to_owned(),
            event_id: content
                .own_references()
                .next()
                .filter(|first| id_of(&content.merchant_id, first) == id)
                .map(Into::into),
            event_type: content.event_type.clone(),
            payload: RawValue::from_string(payload.to_owned()).unwrap_or_default(),
            channels: Some(content.channels.clone()).filter(|channels| !channels.is_empty()),
            deliver_at: content.deliver_at,
            timestamp,
        }
    }

    /// An id that a publisher chose through our own API is its `eventId` too.
    pub fn of(event: &Event, with_content: bool) -> MessageOut {
        let message = MessageOut::new(&event.id, event.created_at(), &event.content, with_content);
        let is_chosen = *event.id != event.uid.to_string();
        MessageOut { event_id: message.event_id.or(is_chosen.then(|| event.id.to_string())), ..message }
    }
}

/// The SDKs for Java and Kotlin send every payload as text in here.
fn raw_payload(params: &RawValue) -> Result<Option<Box<RawValue>>> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase", deny_unknown_fields)]
    struct Params<'a> {
        raw_payload: Option<String>,
        #[serde(borrow)]
        headers: Option<&'a RawValue>,
    }
    let refusal = |reason| Problem::invalid("transformationsParams", format!("cannot be honoured: {reason}"));
    let Params { raw_payload, headers } =
        serde_json::from_str(params.get()).map_err(|_| refusal("it may hold only `rawPayload`, as a text"))?;
    let is_usual = |(name, value): &(String, String)| {
        name.eq_ignore_ascii_case("content-type") && value.starts_with("application/json")
    };
    if !small_part::<HashMap<String, String>>("headers", headers)?.into_iter().flatten().all(|header| is_usual(&header))
    {
        return Err(refusal("the payload is sent as application/json, with the endpoint's own headers"));
    }
    let parse = |text| RawValue::from_string(text).ok().filter(|json| json.get().starts_with('{'));
    raw_payload.map(|text| parse(text).ok_or_else(|| refusal("`rawPayload` must be a JSON object"))).transpose()
}

fn read(app: &App, caller: &Caller, merchant_id: &str, text: &str, key: Option<&str>) -> Result<NewEvent> {
    let message: MessageIn<'_> = body::parse(text)?;
    let raw_payload = message.transformations_params.map(raw_payload).transpose()?.flatten();
    check_name("eventType", &message.event_type)?;
    let event_id = message.event_id.as_deref().map(|id| check_name("eventId", id)).transpose()?;
    let reference = event_id.and_then(|id| serde_json::value::to_raw_value(id).ok());
    let input = EventInput {
        merchant_id: Some(merchant_id.to_owned()),
        event_type: message.event_type,
        data: raw_payload.as_deref().unwrap_or(message.payload),
        id: event_id.map(|id| id_of(merchant_id, id)),
        livemode: None,
        ordering_key: None,
        deliver_at: message.deliver_at,
        occurred_at: None,
        callback_url: None,
        references: reference.as_deref().map(|reference| vec![reference]),
        channels: small_part("channels", message.channels)?,
    };
    publish::check(app, caller, input, key.map(Into::into))
}

async fn merchant_of(app: &App, caller: &Caller, request: &HttpRequest, body: &Result<Arc<Text>>) -> Result<Arc<str>> {
    let name = conventions::path(request, "app");
    if let Some(id) = merchants::id_named(app, caller, &name).await? {
        return Ok(id);
    }
    let application: Option<ApplicationIn> =
        small_part("application", body::parse::<MessageIn<'_>>(&body.clone()?.text)?.application)?;
    Ok(Box::pin(applications::make_named(app, caller, &name, application)).await?.id.into())
}

pub async fn create(app: Data<App>, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    let caller = publish::publisher(&app, &auth::presented_key(&request)?).await?;
    let body = body.event_text(&app, &caller).await.map(Arc::new);
    let message = publish::as_publisher(&app, &caller, async |caller| {
        let with_content = Query::of(&request).flag("with_content", true)?;
        let merchant_id = merchant_of(&app, caller, &request, &body).await?;
        let parse = move |app: &App, caller: &Caller, text: &str, key: Option<&str>| {
            Ok(vec![read(app, caller, &merchant_id, text, key)?])
        };
        let events = rest::publish::read(&app, caller, &request, &body, parse).await?;
        let (content, has_event_id) = (events[0].content.clone(), events[0].id.is_some());
        let taken = || Problem::conflict("a message of this application has this `eventId` or idempotency key");
        let stored = publish::store(&app, caller, events, false)
            .await
            .map_err(|problem| if problem.status == 409 { taken() } else { problem });
        let accepted = stored?.pop().ok_or_else(Problem::unavailable)?;
        // Only the same request gets its first answer again.
        if accepted.repeated
            && has_event_id
            && !publish::came_with(&app, &accepted, idempotency::key(&request)?.ok_or_else(taken)?).await?
        {
            return Err(taken());
        }
        Ok(MessageOut::new(&accepted.id, accepted.created_at, &content, with_content))
    });
    Ok(answer(StatusCode::ACCEPTED, &message.await?))
}

/// Whether the event passes the `channel` parameter.
pub fn is_in_channel(event: &Event, query: &Query) -> bool {
    query.text("channel").is_none_or(|wanted| event.content.channels.iter().any(|channel| channel == wanted))
}

pub async fn list(call: Call) -> Result<HttpResponse> {
    let (merchant, query) = (applications::find(&call, Action::Read).await?, call.query());
    query.refuse_filters("tag")?;
    let with_content = query.flag("with_content", true)?;
    let read = async |Read { period, cursor, limit }| {
        let (merchant_id, other_types) = (Some(merchant.id.clone()), query.list("event_types"));
        let wanted = EventParams {
            merchant_id,
            other_types,
            since: period.since,
            until: period.until,
            cursor,
            limit,
            ..EventParams::default()
        };
        let Page { data, next_cursor } = events::list(&call.app, &call.caller, wanted).await?;
        let data = data.iter().filter(|event| is_in_channel(event, &query));
        Ok(Page {
            data: data.map(|event| (paging::key(event.uid, 0), MessageOut::of(event, with_content))).collect(),
            next_cursor,
        })
    };
    Ok(ok(Walk::of(&query)?.through(paging::period(&query)?, call.app.now(), read).await?))
}

/// The one in the path, by its id or its `eventId`.
pub async fn find(call: &Call, action: Action) -> Result<Event> {
    let (merchant_id, name) = (applications::find(call, action).await?.id, call.path("msg"));
    for id in [&name, &id_of(&merchant_id, &name)] {
        if let Some(event) = if_found(events::find(&call.app, &call.caller, Some(&merchant_id), id).await)? {
            return Ok(event);
        }
    }
    Err(Problem::not_found("message").saying("the application has no message with this id or eventId"))
}

pub async fn get(call: Call) -> Result<HttpResponse> {
    Ok(ok(MessageOut::of(&find(&call, Action::Read).await?, call.query().flag("with_content", true)?)))
}

pub async fn erase_content(call: Call) -> Result<HttpResponse> {
    let event = find(&call, Action::Administer).await?;
    events::erase_data(&call.app, &call.caller, Some(&event.content.merchant_id), &event.id).await.map(no_content)
}
