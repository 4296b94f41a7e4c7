//! Creating and editing a webhook: between the form's text and the API's input, whose checks then apply.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use indexmap::IndexMap;
use payhook_shared::credentials::{Auth, AuthType, ClientCertificate};
use payhook_shared::time;
use payhook_shared::webhook::{MASK, Webhook};

use super::type_boxes::{self, TypeBoxes};
use crate::dashboard::fields::Fields;
use crate::dashboard::visit::Visit;
use crate::dashboard::{assets, code, format, mendable, page, redirect};
use crate::ops::providers::{self, ProviderView};
use crate::ops::webhooks::{self, Saved, WebhookInput, WebhookView};
use crate::ops::{Action, event_types};
use crate::problem::{Problem, Result};
use crate::typed::{Texts, Whole};

/// The schedule of a single attempt, as an empty field means the provider's.
const NO_RETRY: &str = "none";
const ADVANCED: [&str; 10] = [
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
    providers: Vec<ProviderView>,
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
            || ["secret", "maxConcurrency", "auth", "clientCertificate"].iter().any(|name| self.is_wrong(name))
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
    let providers = providers::list(app, caller, webhook.map(|webhook| webhook.settings.provider.as_str())).await?;
    let merchant_id = webhook.map(|webhook| webhook.merchant_id.as_str()).or(visit.chosen_merchant());
    let boxes = TypeBoxes::of(event_types::known(app, caller, merchant_id).await?, values);
    page(&FormPage { visit, webhook, values, providers, boxes, problem }, problem)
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
    let values =
        [("merchantId", visit.query.text("merchantId")), ("mode", "live"), ("provider", &provider), ("events", "*")];
    render(&visit, None, &values.into_iter().map(|(name, value)| (name, value.to_owned())).collect(), None).await
}

pub async fn create(visit: Visit) -> Result<HttpResponse> {
    visit.caller.require(Action::Manage)?;
    let created = async { webhooks::create(&visit.app, &visit.caller, input(&visit.form, &[])?, |_| Ok(())).await };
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
    let webhook = webhooks::find(app, caller, Action::Manage, &id).await?;
    let updated = async { webhooks::update(app, caller, &id, input(form, &webhook.settings.events)?).await };
    match mendable(updated.await)? {
        Ok(saved) => finish(&visit, &saved, &[("done", "saved")]),
        Err(problem) => render(&visit, Some(&webhook), form, Some(&problem)).await,
    }
}

/// The webhook's own settings, and not its provider's, so that saving pins no default.
fn values(visit: &Visit, webhook: &Webhook) -> Fields {
    let settings = &webhook.settings;
    let masked =
        |texts: &[(String, String)]| Vec::from_iter(texts.iter().map(|(name, _)| format!("{name}: {MASK}"))).join("\n");
    let (auth, certificate) = (settings.secrets.auth.as_ref(), settings.secrets.client_certificate.as_ref());
    let schedule = settings.retry_schedule.as_deref().map(|waits| match waits {
        [] => NO_RETRY.to_owned(),
        waits => format::waits(waits).join(", "),
    });
    let values = [
        ("url", Some(WebhookView::of(&visit.app, webhook.clone()).url)),
        ("description", settings.description.clone()),
        ("events", Some(settings.events.join("\n"))),
        ("channels", Some(settings.channels.join(", "))),
        ("mode", Some(settings.mode.to_string())),
        ("provider", Some(settings.provider.clone())),
        ("retrySchedule", schedule),
        ("timeoutMs", settings.timeout_ms.map(|millis| millis.to_string())),
        ("maxConcurrency", Some(settings.max_concurrency.to_string())),
        ("rateLimit", settings.rate_limit.map(|rate| rate.to_string())),
        ("ordered", settings.ordered.then(|| "on".to_owned())),
        ("headers", Some(masked(&settings.secrets.headers))),
        ("values", Some(masked(&settings.secrets.values))),
        ("auth.tokenUrl", auth.map(|auth| auth.token_url.clone())),
        ("auth.clientId", auth.map(|auth| auth.client_id.clone())),
        ("auth.clientSecret", auth.map(|_| MASK.to_owned())),
        ("auth.scope", auth.and_then(|auth| auth.scope.clone())),
        ("clientCertificate.certificate", certificate.map(|own| own.certificate.clone())),
        ("clientCertificate.privateKey", certificate.map(|_| MASK.to_owned())),
        ("filter", settings.filter.as_deref().map(code::editable_json)),
    ];
    values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// An empty field resets its setting, except for the secret, which it keeps.
fn input(form: &Fields, present_events: &[String]) -> Result<WebhookInput> {
    Ok(WebhookInput {
        merchant_id: form.owned("merchantId"),
        url: Some(form.owned("url")),
        events: Some(Some(
            type_boxes::ticked(form).chain(typed_patterns(form.text("events"), present_events)).collect(),
        )),
        channels: Some(Some(typed_patterns(form.text("channels"), &[]))),
        mode: form.parse("mode")?.map(Some),
        provider: form.owned("provider").map(Some),
        secret: form.owned("secret").map(Some),
        retry_schedule: Some(form.get("retrySchedule").map(schedule).transpose()?),
        timeout_ms: Some(form.whole("timeoutMs")?),
        description: Some(form.owned("description")),
        status: None,
        external_id: None,
        metadata: None,
        headers: Some(Some(named_lines(form, "headers")?)),
        filter: Some(form.json("filter")?),
        max_concurrency: Some(form.whole("maxConcurrency")?),
        rate_limit: Some(form.whole("rateLimit")?),
        ordered: Some(Some(form.get("ordered").is_some())),
        values: Some(Some(named_lines(form, "values")?)),
        auth: Some(form.has_any(&["auth.tokenUrl", "auth.clientId"]).then(|| Auth {
            kind: AuthType::Oauth2,
            token_url: form.text("auth.tokenUrl").to_owned(),
            client_id: form.text("auth.clientId").to_owned(),
            client_secret: form.text("auth.clientSecret").to_owned(),
            scope: form.owned("auth.scope"),
        })),
        client_certificate: Some(form.owned("clientCertificate.certificate").map(|certificate| ClientCertificate {
            certificate,
            private_key: form.text("clientCertificate.privateKey").to_owned(),
        })),
    })
}

/// Lines, commas and spaces all separate types, except within a type that the webhook already has.
fn typed_patterns(text: &str, present: &[String]) -> Vec<String> {
    let types = text.lines().map(str::trim).flat_map(|line| {
        let is_whole = present.iter().any(|known| known == line);
        line.split(move |character: char| !is_whole && (character == ',' || character.is_whitespace()))
    });
    types.filter(|name| !name.is_empty()).map(str::to_owned).collect()
}

fn schedule(text: &str) -> Result<Vec<Whole>> {
    if text.eq_ignore_ascii_case(NO_RETRY) {
        return Ok(Vec::new());
    }
    let wrong =
        || Problem::invalid("retrySchedule", "must be waits with commas between them, as in `30s, 5m, 1h`, or `none`");
    text.split_terminator(',').map(|wait| time::parse_seconds(wait).map(Whole).ok_or_else(wrong)).collect()
}

fn named_lines(form: &Fields, field: &str) -> Result<Texts> {
    let mut texts = IndexMap::new();
    for (number, line) in (1..).zip(form.text(field).lines()).filter(|(_, line)| !line.trim().is_empty()) {
        let wrong = |reason: &str| Problem::invalid(field, format!("line {number} {reason}"));
        let (name, value) = line.split_once(':').ok_or_else(|| wrong("must read `Name: value`"))?;
        if texts.insert(name.to_owned(), value.to_owned()).is_some() {
            return Err(wrong("repeats a name"));
        }
    }
    Ok(Texts(texts))
}
