//! The page that documents the event types for merchants.

use std::sync::Arc;

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::catalogue::EventType;

use super::code::Code;
use super::visit::Visit;
use super::{assets, format, page};
use crate::ops::event_types;
use crate::problem::Result;

#[derive(Template)]
#[template(path = "event_types.html")]
struct TypesPage<'a> {
    visit: &'a Visit,
    described: Vec<Arc<EventType>>,
    /// Without a catalogue.
    seen: Vec<String>,
}

fn schema(known: &EventType) -> Option<Code> {
    known.definition.schema.as_ref().map(|schema| Code::json(&schema.to_string()))
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let known = event_types::known(&visit.app, &visit.caller, visit.chosen_merchant()).await?;
    let seen = known.types.into_iter().filter(|_| !known.is_catalogue).map(|(name, _)| name).collect();
    page(&TypesPage { visit: &visit, described: event_types::current(&visit.app, &visit.caller).await?, seen }, None)
}
