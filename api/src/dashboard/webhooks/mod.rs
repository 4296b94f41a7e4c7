//! The list of webhooks, and the page of one.

pub mod actions;
pub mod form;
mod form_text;
pub mod recover;
mod signing;
mod snippets;
mod test;
pub mod transformation;
mod type_boxes;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::delivery::{Delivery, DeliveryStatus};
use payhook_shared::page::{Cursor, Page};

use payhook_shared::webhook::{Webhook, WebhookStatus};

use self::recover::Offer;
use self::signing::Signing;
use self::snippets::Snippet;
use self::test::Test;
use super::access::visit::Visit;
use super::history::advice;
use super::history::log::Table;
use super::parts::code::Code;
use super::parts::response::page;
use super::parts::{assets, format};
use super::stats::figures::Report;
use crate::ops::Action;
use crate::ops::history::deliveries::{self, DeliveryParams};
use crate::ops::stats::{self, Pulse};
use crate::ops::webhooks::filter_trial::{self, Trial};
use crate::ops::webhooks::providers::{self, ProviderView};
use crate::ops::webhooks::{self, WebhookParams, WebhookView, secret};
use crate::problem::{Problem, Result};

const RECENT: u32 = 8;

#[derive(Template)]
#[template(path = "webhooks.html")]
struct WebhooksPage<'a> {
    visit: &'a Visit,
    webhooks: Vec<(WebhookView, Pulse)>,
    providers: Vec<ProviderView>,
    is_filtered: bool,
    next_cursor: Option<Cursor>,
}

#[derive(Template)]
#[template(path = "webhook.html")]
struct WebhookPage<'a> {
    visit: &'a Visit,
    webhook: WebhookView,
    /// `None` on a node that lacks it.
    provider: Option<ProviderView>,
    report: Report,
    recent: Table<'a>,
    latest_failure: Option<Delivery>,
    secret: Option<String>,
    signing: Signing,
    /// What the filter that was just saved matches.
    filter_trial: Option<Trial>,
    test: Test,
    recovery: Option<Offer>,
    snippets: Vec<Snippet>,
    problem: Option<&'a Problem>,
}

impl WebhookPage<'_> {
    fn log(&self) -> String {
        self.visit.to_with("/deliveries", &[("webhookId", &self.webhook.id.to_string())])
    }

    /// Resuming alone would let new events overtake those that a disabled webhook has missed.
    fn offers_resuming(&self) -> bool {
        self.webhook.status == WebhookStatus::Disabled && self.visit.may_manage()
    }

    fn is_active(&self) -> bool {
        self.webhook.status == WebhookStatus::Active
    }
}

/// The word for its badge.
pub fn state(webhook: &WebhookView) -> &'static str {
    match webhook.status {
        WebhookStatus::Active if webhook.failing_since.is_some() => "failing",
        status => status.as_str(),
    }
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    let query = &visit.query;
    let wanted = WebhookParams {
        merchant_id: query.owned("merchantId"),
        external_id: query.owned("externalId"),
        status: if query.is("status", "failing") { None } else { query.parse("status")? },
        failing: query.is("status", "failing").then_some(true),
        provider: query.owned("provider"),
        mode: query.parse("mode")?,
        url: query.owned("url"),
        limit: query.number("limit")?,
        cursor: query.owned("cursor"),
    };
    let found = webhooks::search(&visit.app, &visit.caller, wanted).await?;
    let pulses = stats::of_webhooks(&visit.app, &visit.caller, &found.data).await?;
    let Page { data, next_cursor } = found.map(|webhook| WebhookView::of(&visit.app, webhook));
    let (webhooks, providers) =
        (data.into_iter().zip(pulses).collect(), providers::list(&visit.app, &visit.caller, None).await?);
    let is_filtered = query.has_any(&["externalId", "status", "provider", "mode", "url"]);
    page(&WebhooksPage { visit: &visit, webhooks, providers, next_cursor, is_filtered }, None)
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    render(&visit, &id, None).await
}

async fn render(visit: &Visit, id: &str, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = visit;
    let webhook = webhooks::find(app, caller, Action::Read, id).await?;
    let recent = DeliveryParams { webhook_id: Some(webhook.id), limit: Some(RECENT), ..DeliveryParams::default() };
    let (recent, latest_failure) =
        (deliveries::list(app, caller, recent).await?.data, latest_failure(visit, &webhook).await?);
    let (test, provider) = (Test::of(visit, &webhook).await?, app.providers().get(&webhook.settings.provider));
    let shown = WebhookPage {
        visit,
        provider: provider.map(|provider| ProviderView::of(provider)),
        snippets: provider.and_then(|provider| provider.recipe()).map_or(Vec::new(), |recipe| snippets::of(&recipe)),
        recovery: Offer::of(visit, &webhook, latest_failure.as_ref(), recent.iter().chain(&test.delivery)).await?,
        report: Report::read(visit, Some(webhook.id)).await?,
        recent: Table::of_one_webhook(visit, recent),
        latest_failure,
        secret: if query.is("secret", "shown") { Some(secret::read(app, caller, id).await?.secret) } else { None },
        signing: Signing::of(visit, &webhook),
        filter_trial: match query.text("done") {
            "created" | "saved" => filter_trial::run(app, caller, &webhook.merchant_id, &webhook.settings).await?,
            _ => None,
        },
        test,
        webhook: WebhookView::of(app, webhook),
        problem,
    };
    page(&shown, problem)
}

/// The delivery that shows why a webhook is failing, if it is.
pub async fn latest_failure(visit: &Visit, webhook: &Webhook) -> Result<Option<Delivery>> {
    let mut failures = Vec::new();
    for status in [DeliveryStatus::Retrying, DeliveryStatus::Failed] {
        if webhook.failing_since.is_some() {
            let (webhook_id, status) = (Some(webhook.id), Some(status));
            let wanted = DeliveryParams { webhook_id, status, limit: Some(1), ..DeliveryParams::default() };
            failures.extend(deliveries::list(&visit.app, &visit.caller, wanted).await?.data);
        }
    }
    Ok(failures.into_iter().max_by_key(|delivery| delivery.last_attempt_at))
}
