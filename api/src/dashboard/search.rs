//! The search box: it goes straight to what has the id, and else shows what the text fits.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::event::Event;
use payhook_shared::page::Paging;
use payhook_shared::store::Merchant;
use payhook_shared::webhook::Webhook;

use super::visit::Visit;
use super::{assets, fields, format, if_found, page, redirect};
use crate::ops::events::{self, EventParams};
use crate::ops::webhooks::{self, WebhookParams};
use crate::ops::{Action, deliveries, merchants};
use crate::problem::Result;

const SHOWN: u32 = 8;

#[derive(Template)]
#[template(path = "search.html")]
struct SearchPage<'a> {
    visit: &'a Visit,
    text: &'a str,
    events: Vec<Event>,
    merchants: Vec<Merchant>,
    webhooks: Vec<Webhook>,
}

async fn page_with_id(visit: &Visit, id: &str) -> Result<Option<String>> {
    let Visit { app, caller, .. } = visit;
    let wanted = EventParams { id: Some(id.to_owned()), limit: Some(2), ..EventParams::default() };
    Ok(match events::list(app, caller, wanted).await?.data.as_slice() {
        [event] => Some(visit.to_event(&event.content.merchant_id, &event.id)),
        [_, ..] => Some(fields::link("/dashboard/events", [("id", id)])),
        [] => match if_found(deliveries::find(app, caller, Action::Read, id).await)? {
            Some(delivery) => Some(visit.to_item("deliveries", &delivery.id, "")),
            None => if_found(webhooks::find(app, caller, Action::Read, id).await)?
                .map(|webhook| visit.to_item("webhooks", &webhook.id, "")),
        },
    })
}

pub async fn search(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let Some(text) = query.get("q") else { return Ok(redirect(&visit.to("/events"))) };
    let (wanted, limit) = (Some(text.to_owned()), Some(SHOWN));
    let events =
        events::list(app, caller, EventParams { reference: wanted.clone(), limit, ..Default::default() }).await?.data;
    // A publisher's own event id is often its order's too, and then all of that order is wanted.
    if events.iter().all(|event| &*event.id == text)
        && let Some(found) = page_with_id(&visit, text).await?
    {
        return Ok(redirect(&found));
    }
    let webhooks =
        webhooks::search(app, caller, WebhookParams { url: wanted, limit, ..Default::default() }).await?.data;
    let merchants = match visit.may_oversee() {
        true => merchants::list(app, caller, Some(text), Paging::first(SHOWN as usize)).await?.data,
        false => Vec::new(),
    };
    Ok(redirect(&match (events.as_slice(), merchants.is_empty(), webhooks.is_empty()) {
        ([event], true, true) => visit.to_event(&event.content.merchant_id, &event.id),
        ([_, ..], true, true) => fields::link("/dashboard/events", [("reference", text)]),
        ([], false, true) => fields::link("/dashboard/merchants", [("search", text)]),
        ([], true, false) => fields::link("/dashboard/webhooks", [("url", text)]),
        _ => return page(&SearchPage { visit: &visit, text, events, merchants, webhooks }, None),
    }))
}
