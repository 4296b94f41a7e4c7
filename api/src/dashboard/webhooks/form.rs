//! Creating and editing a webhook.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::script::ApiVersion;
use payhook_shared::store::LockedField;

use payhook_shared::page::Paging;
use payhook_shared::webhook::Webhook;

use super::form_text::{input, merge, values};
use super::type_boxes::TypeBoxes;
use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::fields::Fields;
use crate::dashboard::parts::response::{mendable, page, redirect};
use crate::dashboard::parts::{assets, format, labels};
use crate::ops::events::event_types;
use crate::ops::webhooks::providers::{self, ProviderView};
use crate::ops::webhooks::{self, Saved, scripts};
use crate::ops::{Action, api_versions, merchants};
use crate::problem::{Problem, Result};

const ADVANCED: [&str; 12] = [
    "includeChildren",
    "caCertificate",
    "channels",
    "secret",
    "retrySchedule",
    "timeoutMs",
    "rateLimit",
    "ordered",
    "headers",
    "filter",
    "auth.tokenUrl",
    "clientCertificate.certificate",
];

#[derive(Template)]
#[template(path = "webhook_form.html")]
struct FormPage<'a> {
    visit: &'a Visit,
    /// `None` for a new one.
    webhook: Option<&'a Webhook>,
    values: &'a Fields,
    /// The webhook's own values as JSON, by which saving tells what was edited.
    shown: String,
    providers: Vec<ProviderView>,
    /// Empty if there is no choice.
    versions: Vec<ApiVersion>,
    boxes: Option<TypeBoxes>,
    problem: Option<&'a Problem>,
}

impl FormPage<'_> {
    /// Whether the problem is about this field, or a part of it.
    fn is_wrong(&self, name: &str) -> bool {
        let field = self.problem.and_then(|problem| problem.field.as_deref()).unwrap_or_default();
        field == name || field.split(['.', '[']).next() == Some(name)
    }

    fn shows_advanced(&self) -> bool {
        self.values.has_any(&ADVANCED)
            || ["secret", "maxConcurrency", "timeoutMs", "auth", "clientCertificate"]
                .iter()
                .any(|name| self.is_wrong(name))
    }

    fn asks_for_values(&self) -> bool {
        self.values.get("values").is_some() || self.providers.iter().any(|provider| !provider.values.is_empty())
    }

    fn back(&self) -> String {
        self.webhook
            .map_or_else(|| self.visit.to("/webhooks"), |webhook| self.visit.to_item("webhooks", &webhook.id, ""))
    }
}

async fn render(
    visit: &Visit,
    webhook: Option<&Webhook>,
    values: &Fields,
    problem: Option<&Problem>,
) -> Result<HttpResponse> {
    let Visit { app, caller, .. } = visit;
    let mut providers = providers::list(app, caller, webhook.map(|webhook| webhook.settings.provider.as_str())).await?;
    let merchant_id = webhook.map(|webhook| webhook.merchant_id.as_str()).or(visit.chosen_merchant());
    let (mut versions, profile) = (
        api_versions::list(app, caller).await?,
        webhooks::profile_of(app, merchant_id.or(visit.merchant_id()).unwrap_or_default()).await?,
    );
    versions.retain(|_| {
        !scripts::is_locked(caller, &profile, LockedField::ApiVersion)
            && (webhook.is_some() || visit.merchant_id().is_some())
    });
    if scripts::is_locked(caller, &profile, LockedField::Provider) {
        let own =
            webhook.map_or(providers::default_for(app, visit.merchant_id()).await?, |it| it.settings.provider.clone());
        providers.retain(|provider| provider.name == own);
    }
    let boxes = TypeBoxes::of(event_types::known(app, caller, merchant_id).await?, values);
    let shown = webhook.map(|webhook| self::values(visit, webhook)).unwrap_or_default();
    let shown = serde_json::Value::from_iter(shown.pairs()).to_string();
    page(&FormPage { visit, webhook, values, shown, providers, versions, boxes, problem }, problem)
}

#[derive(Template)]
#[template(path = "webhook_warnings.html")]
struct WarningsPage<'a> {
    visit: &'a Visit,
    saved: &'a Saved,
    next: &'a str,
}

/// Goes on to the webhook's page, by way of the warnings if there are any.
fn finish(visit: &Visit, saved: &Saved, query: &[(&str, &str)]) -> Result<HttpResponse> {
    let next = visit.to_with(&format!("/webhooks/{}", saved.webhook.id), query);
    if saved.warnings.is_empty() {
        Ok(redirect(&next))
    } else {
        page(&WarningsPage { visit, saved, next: &next }, None)
    }
}

pub async fn show_new(visit: Visit) -> Result<HttpResponse> {
    visit.caller.require_for(Action::Manage, visit.chosen_merchant())?;
    let provider = providers::default_for(&visit.app, visit.merchant_id()).await?;
    let version = webhooks::profile_of(&visit.app, visit.merchant_id().unwrap_or_default()).await?.api_version;
    let values = [
        ("apiVersion", version.as_deref().unwrap_or_default()),
        ("merchantId", visit.query.text("merchantId")),
        ("mode", "live"),
        ("provider", &provider),
        ("events", visit.query.get("events").unwrap_or("*")),
    ];
    render(&visit, None, &values.into_iter().map(|(name, value)| (name, value.to_owned())).collect(), None).await
}

pub async fn create(visit: Visit) -> Result<HttpResponse> {
    visit.caller.require(Action::Manage)?;
    let Visit { app, caller, form, .. } = &visit;
    let created = async {
        // The very first merchant cannot be a slip for another.
        if visit.may_oversee()
            && form.get("isNewMerchant").is_none()
            && !merchants::list(app, caller, None, Paging::first(1)).await?.data.is_empty()
        {
            visit.require_known(form.get("merchantId")).await?;
        }
        webhooks::create(app, caller, input(form, &[])?, |_| Ok(())).await
    };
    match mendable(created.await)? {
        Ok(saved) => finish(&visit, &saved, &[("done", "created"), ("secret", "shown")]),
        Err(problem) => render(&visit, None, &visit.form, Some(&problem)).await,
    }
}

pub async fn show_edit(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let webhook = webhooks::find(&visit.app, &visit.caller, Action::Manage, &id).await?;
    render(&visit, Some(&webhook), &values(&visit, &webhook), None).await
}

pub async fn update(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, form, .. } = &visit;
    let (webhook, tag) = webhooks::find_tagged(app, caller, Action::Manage, &id).await?;
    let (merged, conflict) = merge(form, &values(&visit, &webhook), &webhook.settings.events);
    let updated = async {
        conflict.map_or(Ok(()), Err)?;
        webhooks::update_if(app, caller, &id, input(&merged, &webhook.settings.events)?, |now| now == tag).await
    };
    match mendable(updated.await)? {
        Ok(saved) => finish(&visit, &saved, &[("done", "saved")]),
        Err(problem) => render(&visit, Some(&webhook), &merged, Some(&problem)).await,
    }
}
