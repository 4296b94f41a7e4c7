//! The list of merchants.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::page::{Cursor, Page};
use payhook_shared::store::Merchant;

use super::access::visit::Visit;
use super::parts::response::page;
use super::parts::{assets, format};
use crate::ops::Action;
use crate::ops::merchants;
use crate::ops::stats::{self, Pulse};
use crate::problem::Result;

#[derive(Template)]
#[template(path = "merchants.html")]
struct MerchantsPage<'a> {
    visit: &'a Visit,
    merchants: Vec<(Merchant, Pulse)>,
    next_cursor: Option<Cursor>,
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    visit.caller.require(Action::Oversee)?;
    let Page { data: merchants, next_cursor } =
        merchants::list(&visit.app, &visit.caller, visit.query.get("search"), visit.paging()?).await?;
    let pulses = stats::of_merchants(&visit.app, &visit.caller, &merchants).await?;
    let merchants = merchants.into_iter().zip(pulses).collect();
    page(&MerchantsPage { visit: &visit, merchants, next_cursor }, None)
}
