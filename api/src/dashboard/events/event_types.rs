//! The page that documents the event types for merchants.

use std::sync::Arc;

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::catalogue::EventType;
use payhook_shared::page::Paging;
use payhook_shared::webhook::Webhook;

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::code::Code;
use crate::dashboard::parts::response::page;
use crate::dashboard::parts::{assets, format};
use crate::dashboard::webhooks::actions;
use crate::ops::events::event_types;
use crate::ops::webhooks;
use crate::problem::Result;

const PAGE_TYPES: usize = 20;
const MOST_WEBHOOKS: usize = 50;

#[derive(Template)]
#[template(path = "event_types.html")]
struct TypesPage<'a> {
    visit: &'a Visit,
    described: Vec<Arc<EventType>>,
    /// Without a catalogue.
    seen: Vec<String>,
    /// The name after which the next page starts.
    next: Option<String>,
    /// Those that a type can be added to or sent to.
    webhooks: Vec<Webhook>,
}

fn schema(known: &EventType) -> Option<Code> {
    known.definition.schema.as_ref().map(|schema| Code::json(&schema.to_string()))
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let (part, cursor) = (query.text("name").to_lowercase(), query.text("cursor"));
    let is_wanted = |name: &str| name > cursor && name.to_lowercase().contains(&part);
    let known = event_types::known(app, caller, visit.chosen_merchant()).await?;
    let seen =
        known.types.into_iter().map(|(name, _)| name).filter(|name| !known.is_catalogue && is_wanted(name)).collect();
    let mut described = event_types::current(app, caller).await?;
    described.retain(|known| is_wanted(&known.name));
    let next = (described.len() > PAGE_TYPES).then(|| described[PAGE_TYPES - 1].name.clone());
    described.truncate(PAGE_TYPES);
    let webhooks = match visit.may_resend() && !visit.spans_merchants() {
        true => webhooks::list(app, caller, visit.chosen_merchant(), Paging::first(MOST_WEBHOOKS)).await?.data,
        false => Vec::new(),
    };
    page(&TypesPage { visit: &visit, described, seen, next, webhooks }, None)
}

/// Subscribes a webhook to a type, or sends it the type's example.
pub async fn act(visit: Visit) -> Result<HttpResponse> {
    actions::perform(&visit, visit.form.text("webhookId")).await
}
