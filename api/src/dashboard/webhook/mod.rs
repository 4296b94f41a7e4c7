//! The list of webhooks, and the page of one.

pub mod actions;
pub mod form;

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::delivery::{Delivery, DeliveryStatus};
use payhook_shared::page::{Cursor, Page};
use payhook_shared::time::Time;
use payhook_shared::webhook::{Webhook, WebhookStatus};

use super::code::{self, Code};
use super::figures::Report;
use super::log::Table;
use super::visit::Visit;
use super::{assets, delivery, events, fields, format, if_found, page};
use crate::ops::Action;
use crate::ops::deliveries::{self, DeliveryParams};
use crate::ops::providers::ProviderView;
use crate::ops::webhooks::{self, WebhookParams, WebhookView, secret};
use crate::problem::{Problem, Result};

const RECENT: u32 = 8;
const DAY: Duration = Duration::from_secs(24 * 3600);

#[derive(Template)]
#[template(path = "webhooks.html")]
struct WebhooksPage<'a> {
    visit: &'a Visit,
    webhooks: Vec<WebhookView>,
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
    test: Test,
    /// Where a retry or replay starts unless the visitor says otherwise.
    since: String,
    problem: Option<&'a Problem>,
}

/// Which secret signs when.
struct Signing {
    overlap_ends: Option<Time>,
    /// Whether the old and the new secret can sign side by side.
    has_room: bool,
    /// The provider's own, in words.
    default_overlap: String,
}

impl Signing {
    fn of(visit: &Visit, webhook: &Webhook) -> Signing {
        let provider = visit.app.providers().get(&webhook.settings.provider);
        Signing {
            overlap_ends: webhook.settings.secrets.old().map(|(_, end)| *end).filter(|end| *end > visit.now).max(),
            has_room: provider.is_some_and(|provider| provider.has_room_for_signatures()),
            default_overlap: match provider.map_or(0, |provider| provider.default_overlap_seconds()) {
                0 => "not at all".to_owned(),
                seconds => format::wait(seconds.into()),
            },
        }
    }
}

/// The test event's form, and the outcome of the one just sent.
struct Test {
    event_type: String,
    data: String,
    delivery: Option<Delivery>,
}

impl WebhookPage<'_> {
    fn log(&self) -> String {
        self.visit.to_with("/deliveries", &[("webhookId", &self.webhook.id.to_string())])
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
    let Page { data: webhooks, next_cursor } = found.map(|webhook| WebhookView::of(&visit.app, webhook));
    let is_filtered = query.has_any(&["externalId", "status", "provider", "mode", "url"]);
    page(&WebhooksPage { visit: &visit, webhooks, next_cursor, is_filtered }, None)
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    render(&visit, &id, None).await
}

async fn render(visit: &Visit, id: &str, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Visit { app, caller, query, .. } = visit;
    let webhook = webhooks::find(app, caller, Action::Read, id).await?;
    let recent = DeliveryParams { webhook_id: Some(webhook.id), limit: Some(RECENT), ..DeliveryParams::default() };
    let since = visit.now - DAY;
    let shown = WebhookPage {
        visit,
        provider: app.providers().get(&webhook.settings.provider).map(|provider| ProviderView::of(provider)),
        report: Report::read(visit, Some(webhook.id)).await?,
        recent: Table::of_one_webhook(visit, deliveries::list(app, caller, recent).await?.data),
        latest_failure: latest_failure(visit, &webhook).await?,
        secret: if query.is("secret", "shown") { Some(secret::read(app, caller, id).await?.secret) } else { None },
        signing: Signing::of(visit, &webhook),
        test: test(visit, &webhook).await?,
        since: visit.form.owned("since").unwrap_or_else(|| fields::date_field(Time(since.0 - since.0 % 60_000))),
        webhook: WebhookView::of(app, webhook),
        problem,
    };
    page(&shown, problem)
}

/// The form holds what was just refused, or else what was just sent, or else the provider's sample.
async fn test(visit: &Visit, webhook: &Webhook) -> Result<Test> {
    let Visit { app, caller, query, form, .. } = visit;
    let delivery = if_found(deliveries::find(app, caller, Action::Read, query.text("test")).await)?;
    let delivery = delivery.filter(|delivery| delivery.webhook_id == webhook.id);
    let event = match &delivery {
        Some(delivery) => events::of_delivery(visit, delivery).await?,
        None => None,
    };
    let sample = || Some(app.providers().get(&webhook.settings.provider)?.test_event());
    let sent = event.as_ref().map(|event| (&*event.content.event_type, &*event.content.data));
    let (event_type, data) = sent.or_else(sample).unwrap_or_default();
    Ok(Test {
        event_type: form.get("type").unwrap_or(event_type).to_owned(),
        data: form.owned("data").unwrap_or_else(|| code::editable_json(data)),
        delivery,
    })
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
