//! The list of merchants, and the search box that finds them or anything with an id.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::page::{Cursor, Page};
use payhook_shared::store::Merchant;

use super::visit::Visit;
use super::{assets, fields, if_found, page, redirect};
use crate::ops::Action;
use crate::ops::events::{self, EventParams};
use crate::ops::{deliveries, merchants, webhooks};
use crate::problem::Result;

#[derive(Template)]
#[template(path = "merchants.html")]
struct MerchantsPage<'a> {
    visit: &'a Visit,
    merchants: Vec<Merchant>,
    next_cursor: Option<Cursor>,
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    visit.caller.require(Action::Oversee)?;
    let Page { data: merchants, next_cursor } =
        merchants::list(&visit.app, &visit.caller, visit.query.get("search"), visit.paging()?).await?;
    page(&MerchantsPage { visit: &visit, merchants, next_cursor }, None)
}

pub async fn search(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let text = query.text("q");
    let wanted = EventParams { id: Some(text.to_owned()), limit: Some(2), ..EventParams::default() };
    let found = match events::list(app, caller, wanted).await?.data.as_slice() {
        [event] => visit.to_event(&event.content.merchant_id, &event.id),
        [_, ..] => fields::link("/dashboard/events", [("id", text)]),
        [] => {
            if let Some(delivery) = if_found(deliveries::find(app, caller, Action::Read, text).await)? {
                visit.to_item("deliveries", &delivery.id, "")
            } else if let Some(webhook) = if_found(webhooks::find(app, caller, Action::Read, text).await)? {
                visit.to_item("webhooks", &webhook.id, "")
            } else if visit.may_oversee() {
                fields::link("/dashboard/merchants", [("search", text)])
            } else {
                visit.to_with("/deliveries", &[("eventId", text)])
            }
        }
    };
    Ok(redirect(&found))
}
