//! The search box: it goes straight to the one thing that the text fits, and else shows them all.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::event::Event;
use payhook_shared::page::Paging;
use payhook_shared::store::Merchant;
use payhook_shared::webhook::Webhook;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::response::{page, redirect};
use crate::dashboard::parts::{assets, format};
use crate::ops::events::{self, EventParams};
use crate::ops::history::deliveries;
use crate::ops::webhooks::{self, WebhookParams};
use crate::ops::{Action, merchants};
use crate::problem::{Result, if_found};

const SHOWN: u32 = 8;

#[derive(Template)]
#[template(path = "search.html")]
struct SearchPage<'a> {
    visit: &'a Visit,
    text: &'a str,
    events: Vec<Found>,
    merchants: Vec<Merchant>,
    webhooks: Vec<Webhook>,
}

/// People write an order's number with and without `#`.
fn spellings(text: &str) -> [String; 2] {
    [text.to_owned(), text.strip_prefix('#').map_or_else(|| format!("#{text}"), |bare| bare.trim().to_owned())]
}

/// The events that one filter of the list of events finds.
struct Found {
    by: &'static str,
    text: String,
    events: Vec<Event>,
}

/// By reference and by id, leaving out a way that finds nothing new: an event's id is often its order's too.
async fn find_events(visit: &Visit, text: &str) -> Result<Vec<Found>> {
    let mut all: Vec<Found> = Vec::new();
    for (by, text) in ["reference", "id"].into_iter().flat_map(|by| spellings(text).map(|text| (by, text))) {
        let given = |name| Some(text.clone()).filter(|_| by == name);
        let (merchant_id, limit) = (visit.query.owned("merchantId"), Some(SHOWN));
        let wanted =
            EventParams { merchant_id, reference: given("reference"), id: given("id"), limit, ..Default::default() };
        let events = events::list(&visit.app, &visit.caller, wanted).await?.data;
        if events.iter().any(|event| all.iter().flat_map(|found| &found.events).all(|known| known.uid != event.uid)) {
            all.push(Found { by, text, events });
        }
    }
    Ok(all)
}

/// The page of the delivery or webhook that has this id, within the chosen merchant.
async fn page_with_id(visit: &Visit, id: &str) -> Result<Option<String>> {
    let Visit { app, caller, .. } = visit;
    let found = match if_found(deliveries::find(app, caller, Action::Read, id).await)? {
        Some(delivery) => Some(("deliveries", delivery.id, delivery.merchant_id)),
        None => if_found(webhooks::find(app, caller, Action::Read, id).await)?
            .map(|webhook| ("webhooks", webhook.id, webhook.merchant_id)),
    };
    let found = found.filter(|(.., merchant_id)| visit.chosen_merchant().is_none_or(|chosen| chosen == merchant_id));
    Ok(found.map(|(list, id, _)| visit.to_item(list, &id, "")))
}

pub async fn search(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let Some(text) = query.get("q") else { return Ok(redirect(&visit.to("/events"))) };
    let events = find_events(&visit, text).await?;
    if events.is_empty()
        && let Some(found) = page_with_id(&visit, text).await?
    {
        return Ok(redirect(&found));
    }
    let wanted = WebhookParams {
        merchant_id: query.owned("merchantId"),
        url: Some(text.to_owned()),
        limit: Some(SHOWN),
        ..Default::default()
    };
    let webhooks = webhooks::search(app, caller, wanted).await?.data;
    let merchants = match visit.spans_merchants() {
        true => merchants::list(app, caller, Some(text), Paging::first(SHOWN as usize)).await?.data,
        false => Vec::new(),
    };
    Ok(redirect(&match (events.as_slice(), merchants.is_empty(), webhooks.is_empty()) {
        ([found], true, true) => match found.events.as_slice() {
            [event] => visit.to_event(&event.content.merchant_id, &event.id),
            _ => visit.to_filtered("/events", found.by, &found.text),
        },
        ([], false, true) => visit.to_filtered("/merchants", "search", text),
        ([], true, false) => visit.to_filtered("/webhooks", "url", text),
        _ => return page(&SearchPage { visit: &visit, text, events, merchants, webhooks }, None),
    }))
}
