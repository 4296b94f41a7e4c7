//! Events, each with its payload and deliveries.

pub mod event_types;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;

use payhook_shared::event::Event;
use payhook_shared::page::{Cursor, Page, Paging};
use payhook_shared::routing::SkipReason;
use payhook_shared::webhook::Webhook;

use super::access::visit::Visit;
use super::history::log::Table;
use super::parts::code::Code;
use super::parts::response::{mendable, page, redirect};
use super::parts::{assets, format};
use crate::ops::events::{self, EventParams};
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::webhooks;
use crate::ops::webhooks::actions::{self, ReplayInput};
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
    /// The webhooks that did not get it, and why.
    skipped: Vec<(Webhook, &'static str)>,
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
            reference: query.owned("reference"),
            event_type: query.owned("type"),
            other_types: Vec::new(),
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
    let (is_filtered, problem) =
        (query.has_any(&["id", "reference", "type", "livemode", "since", "until"]), problem.as_ref());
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
    let skipped = skipped(&visit, &event).await?;
    page(
        &EventPage { visit: &visit, event, skipped, table: Table::across_webhooks(&visit, data).await?, next_cursor },
        None,
    )
}

async fn skipped(visit: &Visit, event: &Event) -> Result<Vec<(Webhook, &'static str)>> {
    let (Visit { app, caller, .. }, merchant_id) = (visit, Some(&*event.content.merchant_id));
    let routing = events::routing(app, caller, merchant_id, &event.id).await?;
    let webhooks = webhooks::list(app, caller, merchant_id, Paging::first(routing.len().max(1))).await?.data;
    let skipped = webhooks.into_iter().filter_map(|webhook| {
        let reason = match routing.iter().find(|routing| routing.webhook_id == webhook.id)?.reason? {
            SkipReason::CreatedLater => "It was created after the event.",
            SkipReason::Disabled => "It was disabled at the time.",
            SkipReason::Mode if event.content.livemode => "It took only test events.",
            SkipReason::Mode => "It took only live events.",
            SkipReason::Type => "It did not take this event type.",
            SkipReason::Channel => "The event was in none of its channels.",
            SkipReason::Filter => "The data did not pass its filter.",
        };
        Some((webhook, reason))
    });
    Ok(skipped.collect())
}

pub async fn erase_data(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let merchant_id = visit.query.get("of").or(visit.chosen_merchant());
    events::erase_data(&visit.app, &visit.caller, merchant_id, &id).await?;
    Ok(redirect(&visit.to_event(merchant_id.unwrap_or_default(), &id)))
}

pub async fn send(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let input = ReplayInput { event_id: Some(id.into_inner()), ..ReplayInput::default() };
    actions::replay(&visit.app, &visit.caller, visit.form.text("webhookId"), input).await?;
    Ok(visit.finish(&format!("/webhooks/{}", visit.form.id("webhookId")?.unwrap_or_default()), "sent"))
}
