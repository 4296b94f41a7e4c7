//! The first page: how deliveries are going, and which webhooks need attention.

use actix_web::HttpResponse;
use askama::Template;
use payhook_shared::delivery::Delivery;
use payhook_shared::finding::{Finding, Level};
use payhook_shared::page::Paging;

use super::figures::Report;
use crate::dashboard::access::visit::Visit;
use crate::dashboard::history::log::Table;
use crate::dashboard::parts::response::page;
use crate::dashboard::parts::{assets, format};
use crate::dashboard::webhooks::{latest_failure, state};
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::operator;
use crate::ops::webhooks;
use crate::ops::webhooks::WebhookView;
use crate::problem::{Problem, Result};

const MOST_FAILING: usize = 8;
const RECENT: u32 = 6;

#[derive(Template)]
#[template(path = "overview.html")]
struct OverviewPage<'a> {
    visit: &'a Visit,
    troubles: Vec<Finding>,
    report: Report,
    has_webhooks: bool,
    failing: Vec<Failing>,
    more_are_failing: bool,
    recent: Table<'a>,
}

struct Failing {
    webhook: WebhookView,
    latest: Option<Delivery>,
}

pub async fn show(visit: Visit) -> Result<HttpResponse> {
    let Visit { app, caller, .. } = &visit;
    let found =
        webhooks::longest_failing(app, caller, visit.chosen_merchant(), visit.query.livemode()?, MOST_FAILING + 1)
            .await?;
    let (more_are_failing, mut failing) = (found.len() > MOST_FAILING, Vec::new());
    for found in found.into_iter().take(MOST_FAILING) {
        let latest = latest_failure(&visit, &found).await?;
        failing.push(Failing { webhook: WebhookView::of(app, found), latest });
    }
    let recent = DeliveryParams {
        merchant_id: visit.query.owned("merchantId"),
        livemode: visit.query.livemode()?,
        limit: Some(RECENT),
        ..Default::default()
    };
    let mut troubles = operator::troubles(app, caller).await?;
    // They have a section and a banner of their own.
    troubles.retain(|finding| !matches!(finding.check, "webhooks" | "sending"));
    let overview = OverviewPage {
        visit: &visit,
        troubles,
        report: Report::read(&visit, None).await?,
        has_webhooks: !webhooks::list(app, caller, visit.chosen_merchant(), Paging::first(1)).await?.data.is_empty(),
        failing,
        more_are_failing,
        recent: Table::across_webhooks(&visit, deliveries::list(app, caller, recent).await?.data).await?,
    };
    page(&overview, None)
}

pub async fn set_paused(visit: Visit) -> Result<HttpResponse> {
    let paused = visit.form.parse("paused")?.ok_or_else(|| Problem::invalid("paused", "is required"))?;
    operator::set_paused(&visit.app, &visit.caller, paused).await?;
    Ok(visit.finish("", if paused { "" } else { "sending" }))
}
