//! Attempts, and what ties messages to endpoints. An attempt's id holds its delivery's id and its number.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::StatusCode;
use payhook_shared::delivery::{Attempt, Delivery, DeliveryStatus};
use payhook_shared::event::Event;
use payhook_shared::page::{Page, Paging};
use payhook_shared::time::{Period, Time};
use serde::Serialize;
use serde::de::IgnoredAny;
use serde_json::json;
use uuid::Uuid;

use super::conventions::{Call, Query, no_content, ok};
use super::endpoints;
use super::messages::{self, MessageOut};
use super::paging::{self, Keyed, Read, Walk};
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::webhooks::actions::{self, RetryInput};
use crate::ops::{Action, events};
use crate::problem::{Problem, Result, if_found};
use crate::request::body::Body;
use crate::request::idempotency;

/// By Svix's number. The last is only for SDKs that ask for `expanded_statuses`.
const STATUSES: [(DeliveryStatus, &str); 5] = [
    (DeliveryStatus::Succeeded, "success"),
    (DeliveryStatus::Pending, "pending"),
    (DeliveryStatus::Failed, "fail"),
    (DeliveryStatus::Retrying, "sending"),
    (DeliveryStatus::Cancelled, "canceled"),
];

/// The log is in the order of messages, so `after` finds only attempts whose message is at most this much older.
const RETRIES_LAST: Duration = Duration::from_secs(2 * 24 * 3600);

const MOST_ATTEMPTS: usize = 1000;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Status {
    status: usize,
    status_text: &'static str,
}

impl Status {
    fn of(status: DeliveryStatus, query: &Query) -> Status {
        let is_unknown = status == DeliveryStatus::Cancelled && query.text("expanded_statuses") != Some("true");
        let shown = if is_unknown { DeliveryStatus::Failed } else { status };
        let status = STATUSES.iter().position(|(known, _)| *known == shown).unwrap_or_default();
        Status { status, status_text: STATUSES[status].1 }
    }
}

fn wanted_status(query: &Query) -> Result<Option<DeliveryStatus>> {
    let known = query.parse::<usize>("status")?.map(|number| STATUSES.get(number).map(|(status, _)| *status));
    known.map(|known| known.ok_or_else(|| Problem::invalid("status", "must be from 0 to 4"))).transpose()
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct AttemptOut {
    id: String,
    msg_id: String,
    endpoint_id: Uuid,
    url: String,
    response: String,
    response_status_code: u16,
    response_duration_ms: u32,
    #[serde(flatten)]
    status: Status,
    trigger_type: u8,
    timestamp: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    msg: Option<MessageOut>,
}

fn outcome(attempt: &Attempt) -> DeliveryStatus {
    if attempt.error_kind.is_none() { DeliveryStatus::Succeeded } else { DeliveryStatus::Failed }
}

impl AttemptOut {
    fn of(delivery: &Delivery, attempt: Attempt, event: Option<&Event>, query: &Query) -> Result<AttemptOut> {
        let with_content = query.flag("with_content", true)?;
        let status = Status::of(outcome(&attempt), query);
        let response = match attempt.response_status {
            Some(_) => attempt.response_body.unwrap_or("EXPUNGED".to_owned()),
            None => attempt.error.unwrap_or_default(),
        };
        Ok(AttemptOut {
            id: format!("atmpt_{}", paging::key(delivery.id, attempt.number)),
            msg_id: delivery.event_id.clone(),
            endpoint_id: delivery.webhook_id,
            url: attempt.url,
            response: if with_content { response } else { String::new() },
            response_status_code: attempt.response_status.unwrap_or_default(),
            response_duration_ms: attempt.duration_ms,
            status,
            trigger_type: attempt.notes.manual.into(),
            timestamp: attempt.attempted_at,
            msg: event
                .filter(|_| query.text("with_msg") == Some("true"))
                .map(|event| MessageOut::of(event, with_content)),
        })
    }
}

async fn all_attempts(call: &Call, delivery: &Delivery) -> Result<Vec<Attempt>> {
    Ok(deliveries::attempts(&call.app, &call.caller, &delivery.id.to_string(), Paging::first(MOST_ATTEMPTS))
        .await?
        .data)
}

async fn event_of(call: &Call, delivery: &Delivery) -> Result<Option<Event>> {
    if_found(events::find(&call.app, &call.caller, Some(&delivery.merchant_id), &delivery.event_id).await)
}

/// The delivery's attempts that pass the request's filters.
async fn sifted(call: &Call, query: &Query, delivery: &Delivery) -> Result<Vec<Keyed<AttemptOut>>> {
    let (status, class, period) =
        (wanted_status(query)?, query.parse::<u16>("status_code_class")?, paging::period(query)?);
    let needs_event = query.text("channel").is_some() || query.flag("with_msg", false)?;
    let event = if needs_event { event_of(call, delivery).await? } else { None };
    if delivery.attempts == 0
        || (needs_event && !event.as_ref().is_some_and(|event| messages::is_in_channel(event, query)))
    {
        return Ok(Vec::new());
    }
    let passing = all_attempts(call, delivery).await?.into_iter().filter(|attempt| {
        status.is_none_or(|status| status == outcome(attempt))
            && class.is_none_or(|class| class == attempt.response_status.unwrap_or_default() / 100 * 100)
            && period.since.is_none_or(|since| attempt.attempted_at >= since)
            && period.until.is_none_or(|until| attempt.attempted_at < until)
    });
    passing
        .map(|attempt| {
            Ok((paging::key(delivery.id, attempt.number), AttemptOut::of(delivery, attempt, event.as_ref(), query)?))
        })
        .collect()
}

async fn deliveries_to(
    call: &Call,
    webhook_id: Uuid,
    status: Option<DeliveryStatus>,
    Read { period, cursor, limit }: Read,
) -> Result<Page<Delivery>> {
    let (webhook_id, other_types, Period { since, until }) =
        (Some(webhook_id), call.query().list("event_types"), period);
    deliveries::list(
        &call.app,
        &call.caller,
        DeliveryParams { webhook_id, status, other_types, since, until, cursor, limit, ..Default::default() },
    )
    .await
}

async fn deliveries_of(call: &Call, event: &Event, webhook_id: Option<Uuid>) -> Result<Vec<Delivery>> {
    let (merchant_id, event_id) = (Some(event.content.merchant_id.to_string()), Some(event.id.to_string()));
    let other_types = call.query().list("event_types");
    let mut wanted =
        DeliveryParams { merchant_id, event_id, webhook_id, other_types, limit: Some(200), ..Default::default() };
    let mut all = Vec::new();
    loop {
        let page = deliveries::list(&call.app, &call.caller, wanted.clone()).await?;
        all.extend(page.data);
        let Some(cursor) = page.next_cursor else { return Ok(all) };
        wanted.cursor = Some(cursor.to_string());
    }
}

pub async fn list_of_endpoint(call: Call) -> Result<HttpResponse> {
    let (webhook, query) = (endpoints::find(&call, Action::Read).await?, call.query());
    query.refuse_filters("tag")?;
    let period = paging::period(&query)?;
    let read = async |read| {
        let (Page { data: found, next_cursor }, mut data) =
            (deliveries_to(&call, webhook.id, None, read).await?, Vec::new());
        for delivery in found.iter().filter(|delivery| delivery.last_attempt_at >= period.since) {
            data.extend(sifted(&call, &query, delivery).await?);
        }
        Ok(Page { data, next_cursor })
    };
    let of_messages = Period { since: period.since.map(|since| since - RETRIES_LAST), ..period };
    Ok(ok(Walk::of(&query)?.through(of_messages, call.app.now(), read).await?))
}

pub async fn list_of_message(call: Call) -> Result<HttpResponse> {
    let (event, query, mut all) = (messages::find(&call, Action::Read).await?, call.query(), Vec::new());
    query.refuse_filters("tag")?;
    let (walk, mut webhook_id) = (Walk::of(&query)?, None);
    if let Some(name) = query.text("endpoint_id") {
        webhook_id = Some(endpoints::find_named(&call, Action::Read, &event.content.merchant_id, name).await?.id);
    }
    for delivery in deliveries_of(&call, &event, webhook_id).await? {
        let attempts = sifted(&call, &query, &delivery).await?.into_iter();
        all.extend(attempts.map(|(key, attempt)| (format!("{:012x}{key}", attempt.timestamp.0), attempt)));
    }
    Ok(ok(walk.among(all, walk.ascends(&query, false)?)))
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct WithStatus<T> {
    #[serde(flatten)]
    item: T,
    #[serde(flatten)]
    status: Status,
    next_attempt: Option<Time>,
}

fn with_status<T>(item: T, delivery: &Delivery, query: &Query) -> Keyed<WithStatus<T>> {
    (
        paging::key(delivery.id, 0),
        WithStatus { item, status: Status::of(delivery.status, query), next_attempt: delivery.next_attempt_at },
    )
}

pub async fn list_messages_of_endpoint(call: Call) -> Result<HttpResponse> {
    let (webhook, query) = (endpoints::find(&call, Action::Read).await?, call.query());
    query.refuse_filters("tag")?;
    let (walk, status, with_content) = (Walk::of(&query)?, wanted_status(&query)?, query.flag("with_content", true)?);
    let read = async |read: Read| {
        // Each may be a megabyte.
        let read = Read { limit: read.limit.min(Some(16)), ..read };
        let (Page { data: found, next_cursor }, mut data) =
            (deliveries_to(&call, webhook.id, status, read).await?, Vec::new());
        for delivery in &found {
            let event = event_of(&call, delivery).await?.filter(|event| messages::is_in_channel(event, &query));
            data.extend(event.map(|event| with_status(MessageOut::of(&event, with_content), delivery, &query)));
        }
        Ok(Page { data, next_cursor })
    };
    Ok(ok(walk.through(paging::period(&query)?, call.app.now(), read).await?))
}

pub async fn list_endpoints_of_message(call: Call) -> Result<HttpResponse> {
    let (event, query) = (messages::find(&call, Action::Read).await?, call.query());
    let (walk, found) = (Walk::of(&query)?, deliveries_of(&call, &event, None).await?);
    let webhooks =
        deliveries::webhooks(&call.app, &call.caller, &found).await?.into_iter().filter(|webhook| !webhook.deleted);
    let all = webhooks.filter_map(|webhook| {
        let delivery = found.iter().find(|delivery| delivery.webhook_id == webhook.id)?;
        Some(with_status(endpoints::shown(&call, webhook), delivery, &query))
    });
    Ok(ok(walk.among(all.collect(), walk.ascends(&query, false)?)))
}

async fn find(call: &Call, action: Action) -> Result<(Event, Delivery, Attempt)> {
    let (event, name, missing) =
        (messages::find(call, action).await?, call.path("attempt"), || Problem::not_found("attempt"));
    let (id, number) = name.strip_prefix("atmpt_").and_then(|key| key.split_at_checked(32)).ok_or_else(missing)?;
    let delivery = if_found(deliveries::find(&call.app, &call.caller, action, id).await)?;
    let delivery = delivery
        .filter(|found| found.event_id == *event.id && found.merchant_id == *event.content.merchant_id)
        .ok_or_else(missing)?;
    let attempt = all_attempts(call, &delivery)
        .await?
        .into_iter()
        .find(|attempt| u32::from_str_radix(number, 16) == Ok(attempt.number));
    Ok((event, delivery, attempt.ok_or_else(missing)?))
}

pub async fn get(call: Call) -> Result<HttpResponse> {
    let (event, delivery, attempt) = find(&call, Action::Read).await?;
    Ok(ok(AttemptOut::of(&delivery, attempt, Some(&event), &call.query())?))
}

pub async fn erase_content(call: Call) -> Result<HttpResponse> {
    let (_, delivery, attempt) = find(&call, Action::Administer).await?;
    deliveries::erase_answer(&call.app, &call.caller, &delivery.id.to_string(), attempt.number).await.map(no_content)
}

pub async fn resend(call: Call, body: Body) -> Result<HttpResponse> {
    let (event, webhook) =
        (messages::find(&call, Action::Resend).await?, endpoints::find(&call, Action::Resend).await?);
    let delivery = deliveries_of(&call, &event, Some(webhook.id)).await?.pop();
    let delivery_id =
        Some(delivery.ok_or_else(|| Problem::not_found("delivery").saying("this endpoint never had this message"))?.id);
    let work = async |call: &Call, _: IgnoredAny| {
        actions::retry(
            &call.app,
            &call.caller,
            &webhook.id.to_string(),
            RetryInput { delivery_id, ..RetryInput::default() },
        )
        .await?;
        Ok(idempotency::answer(StatusCode::ACCEPTED, &json!({}), None))
    };
    call.once(body, work).await
}
