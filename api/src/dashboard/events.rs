//! Events, each with its payload and deliveries.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::delivery::Delivery;
use payhook_shared::event::Event;
use payhook_shared::page::{Cursor, Page};

use super::code::Code;
use super::log::Table;
use super::visit::Visit;
use super::{assets, format, if_found, mendable, page};
use crate::ops::deliveries::{self, DeliveryParams};
use crate::ops::events::{self, EventParams};
use crate::problem::{Problem, Result};

const PREVIEW_LENGTH: usize = 120;

#[derive(Template)]
#[template(path = "events.html")]
struct EventsPage<'a> {
    visit: &'a Visit,
    events: Vec<Event>,
    next_cursor: Option<Cursor>,
    is_filtered: bool,
    problem: Option<&'a Problem>,
}

#[derive(Template)]
#[template(path = "event.html")]
struct EventPage<'a> {
    visit: &'a Visit,
    event: Event,
    table: Table<'a>,
    next_cursor: Option<Cursor>,
}

fn preview(event: &Event) -> String {
    event.content.data.chars().take(PREVIEW_LENGTH).collect()
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let query = &visit.query;
    let found = async {
        let wanted = EventParams {
            merchant_id: query.owned("merchantId"),
            id: query.owned("id"),
            event_type: query.owned("type"),
            livemode: query.livemode()?,
            since: query.time("since")?,
            until: query.time("until")?,
            limit: query.number("limit")?,
            cursor: query.owned("cursor"),
        };
        events::list(&visit.app, &visit.caller, wanted).await
    };
    let found = mendable(found.await)?;
    let problem = found.as_ref().err().cloned();
    let Page { data: events, next_cursor } = found.unwrap_or(Page { data: Vec::new(), next_cursor: None });
    let (is_filtered, problem) = (query.has_any(&["id", "type", "livemode", "since", "until"]), problem.as_ref());
    page(&EventsPage { visit: &visit, events, next_cursor, is_filtered, problem }, problem)
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let event = events::find(app, caller, query.get("of").or(visit.chosen_merchant()), &id).await?;
    let wanted = DeliveryParams {
        merchant_id: Some(event.content.merchant_id.to_string()),
        event_id: Some(event.id.to_string()),
        cursor: query.owned("cursor"),
        ..DeliveryParams::default()
    };
    let Page { data, next_cursor } = deliveries::list(app, caller, wanted).await?;
    page(&EventPage { visit: &visit, event, table: Table::across_webhooks(&visit, data).await?, next_cursor }, None)
}

/// `None` if it has been erased.
pub async fn of_delivery(visit: &Visit, delivery: &Delivery) -> Result<Option<Event>> {
    if_found(events::find(&visit.app, &visit.caller, Some(&delivery.merchant_id), &delivery.event_id).await)
}
