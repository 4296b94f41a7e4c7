//! The delivery log, and the table of deliveries that other pages show too.

use std::collections::HashMap;

use actix_web::HttpResponse;
use askama::Template;
use askama::filters::HtmlSafe;
use payhook_shared::delivery::{Delivery, DeliveryStatus, ErrorKind};
use payhook_shared::page::{Cursor, Page, Paging};
use payhook_shared::webhook::Webhook;
use uuid::Uuid;

use super::advice;
use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, fields, format};
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::webhooks;
use crate::problem::{Problem, Result};
use crate::request::params;

const FILTERS: [&str; 10] = [
    "status",
    "reference",
    "errorKind",
    "responseStatus",
    "eventId",
    "eventType",
    "webhookId",
    "livemode",
    "since",
    "until",
];
const MOST_CHOICES: usize = 200;

#[derive(Template)]
#[template(path = "parts/deliveries.html")]
pub struct Table<'a> {
    visit: &'a Visit,
    deliveries: Vec<Delivery>,
    /// Empty if the page is about one webhook.
    webhooks: HashMap<Uuid, Webhook>,
}

impl HtmlSafe for Table<'_> {}

impl Table<'_> {
    pub fn of_one_webhook(visit: &Visit, deliveries: Vec<Delivery>) -> Table<'_> {
        Table { visit, deliveries, webhooks: HashMap::new() }
    }

    pub async fn across_webhooks(visit: &Visit, deliveries: Vec<Delivery>) -> Result<Table<'_>> {
        Ok(Table { visit, webhooks: webhooks_of(visit, &deliveries).await?, deliveries })
    }

    pub fn is_empty(&self) -> bool {
        self.deliveries.is_empty()
    }
}

pub async fn webhooks_of(visit: &Visit, deliveries: &[Delivery]) -> Result<HashMap<Uuid, Webhook>> {
    let webhooks = deliveries::webhooks(&visit.app, &visit.caller, deliveries).await?;
    Ok(webhooks.into_iter().map(|webhook| (webhook.id, webhook)).collect())
}

#[derive(Template)]
#[template(path = "deliveries.html")]
struct LogPage<'a> {
    visit: &'a Visit,
    table: Table<'a>,
    next_cursor: Option<Cursor>,
    /// The id and name of each webhook that the filter offers.
    choices: Vec<(String, String)>,
    is_filtered: bool,
    export: String,
    problem: Option<&'a Problem>,
}

/// The filters in the URL, which have the names of the API's.
pub fn filters(visit: &Visit) -> Result<DeliveryParams> {
    let query = &visit.query;
    Ok(DeliveryParams {
        merchant_id: query.owned("merchantId"),
        webhook_id: query.get("webhookId").map(|id| params::id(id, "webhook")).transpose()?,
        status: query.parse("status")?,
        event_type: query.owned("eventType"),
        other_types: Vec::new(),
        event_id: query.owned("eventId"),
        reference: query.owned("reference"),
        error_kind: query.parse("errorKind")?,
        response_status: query
            .parse("responseStatus")
            .map_err(|_| Problem::invalid("responseStatus", "must be a status such as 503"))?,
        livemode: query.livemode()?,
        since: query.time("since")?,
        until: query.time("until")?,
        limit: query.number("limit")?,
        cursor: query.owned("cursor"),
    })
}

pub async fn show(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = &visit;
    let found = mendable(async { deliveries::list(app, caller, filters(&visit)?).await }.await)?;
    let problem = found.as_ref().err().cloned();
    let Page { data, next_cursor } = found.unwrap_or(Page { data: Vec::new(), next_cursor: None });
    let table = Table::across_webhooks(&visit, data).await?;
    let mut choices = Vec::new();
    if !visit.spans_merchants() {
        let webhooks = webhooks::list(app, caller, visit.chosen_merchant(), Paging::first(MOST_CHOICES)).await?;
        choices.extend(webhooks.data.into_iter().map(|webhook| (webhook.id.to_string(), format::webhook(&webhook))));
    }
    if let Some(chosen) = query.get("webhookId").filter(|chosen| choices.iter().all(|(id, _)| id != chosen)) {
        choices.push((chosen.to_owned(), table.webhooks.values().next().map_or(chosen.to_owned(), format::webhook)));
    }
    let kept = query.pairs().filter(|(name, _)| *name == "merchantId" || FILTERS.contains(name));
    let (export, is_filtered) = (fields::link("/dashboard/deliveries.csv", kept), query.has_any(&FILTERS));
    let problem = problem.as_ref();
    page(&LogPage { visit: &visit, table, next_cursor, choices, is_filtered, export, problem }, problem)
}
