//! Between the text of a webhook's form and the API's input, whose checks then apply.

use std::collections::BTreeSet;

use indexmap::IndexMap;
use payhook_shared::credentials::{Auth, AuthType, ClientCertificate};
use payhook_shared::time;
use payhook_shared::webhook::{MASK, Webhook};

use super::type_boxes;
use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::fields::Fields;
use crate::dashboard::parts::{code, format};
use crate::ops::webhooks::{WebhookInput, WebhookView};
use crate::problem::{Problem, Result};
use crate::request::typed::{Texts, Whole};

/// The schedule of a single attempt, as an empty field means the provider's.
const NO_RETRY: &str = "none";

/// The webhook's own settings, and not its provider's, so that saving pins no default.
pub fn values(visit: &Visit, webhook: &Webhook) -> Fields {
    let settings = &webhook.settings;
    let masked =
        |texts: &[(String, String)]| Vec::from_iter(texts.iter().map(|(name, _)| format!("{name}: {MASK}"))).join("\n");
    let lines = |texts: &IndexMap<String, String>| {
        Vec::from_iter(texts.iter().map(|(name, text)| format!("{name}: {text}"))).join("\n")
    };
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
        ("includeChildren", settings.include_children.then(|| "on".to_owned())),
        ("apiVersion", settings.api_version.clone()),
        ("headers", Some(masked(&settings.secrets.headers))),
        ("values", Some(masked(&settings.secrets.values))),
        ("auth.tokenUrl", auth.map(|auth| auth.token_url.clone())),
        ("auth.clientId", auth.map(|auth| auth.client_id.clone())),
        ("auth.clientSecret", auth.map(|_| MASK.to_owned())),
        ("auth.scope", auth.and_then(|auth| auth.scope.clone())),
        ("auth.params", auth.and_then(|auth| auth.params.as_ref()).map(lines)),
        ("caCertificate", settings.secrets.ca_certificate.clone()),
        ("clientCertificate.certificate", certificate.map(|own| own.certificate.clone())),
        ("clientCertificate.privateKey", certificate.map(|_| MASK.to_owned())),
        ("filter", settings.filter.as_deref().map(code::editable_json)),
    ];
    values.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
}

/// The webhook's `present` values with what was edited in the form, and the first field that somebody else has changed too.
pub fn merge(form: &Fields, present: &Fields, present_events: &[String]) -> (Fields, Option<Problem>) {
    let shown =
        serde_json::from_str::<IndexMap<String, String>>(form.text("shown")).map_or(present.clone(), Fields::from_iter);
    let events =
        Vec::from_iter(type_boxes::ticked(form).chain(typed_patterns(form.text("events"), present_events))).join("\n");
    let same = |name: &str, one: &str, other: &str| match name {
        "events" => BTreeSet::from_iter(one.lines()) == BTreeSet::from_iter(other.lines()),
        _ => one.lines().eq(other.lines()),
    };
    let typed = form.pairs().filter(|(name, _)| {
        !["csrf", "shown", "events", "ordered", "includeChildren"].contains(name) && !name.starts_with("type:")
    });
    // A box that is not ticked is not sent.
    let typed = typed.chain([
        ("events", events.as_str()),
        ("ordered", form.text("ordered")),
        ("includeChildren", form.text("includeChildren")),
    ]);
    let edited = Vec::from_iter(typed.filter(|(name, text)| !same(name, text.trim(), shown.text(name))));
    let conflict = edited.iter().find(|(name, text)| {
        [shown.text(name), text.trim()].iter().all(|known| !same(name, known, present.text(name)))
    });
    let conflict = conflict.map(|(name, _)| {
        let detail = format!(
            "`{name}` was changed to “{}” while this form was open. Nothing is saved yet; save again to replace that",
            present.text(name)
        );
        Problem::conflict(detail).about(name)
    });
    (present.pairs().chain(edited).map(|(name, text)| (name, text.to_owned())).collect(), conflict)
}

/// Refuses a secret half without the half that it belongs to. One that is still masked goes when that is emptied.
fn require_whole(form: &Fields) -> Result<()> {
    let is_typed = |name| form.get(name).is_some_and(|text| text != MASK);
    let wants_token = is_typed("auth.clientSecret")
        || ((is_typed("auth.scope") || is_typed("auth.params")) && !form.is("auth.clientSecret", MASK));
    if wants_token && form.get("auth.tokenUrl").is_none() {
        return Err(Problem::invalid("auth.tokenUrl", "is required with a client secret or a scope"));
    } else if is_typed("clientCertificate.privateKey") && form.get("clientCertificate.certificate").is_none() {
        return Err(Problem::invalid("clientCertificate.certificate", "is required with a private key"));
    }
    Ok(())
}

/// An empty field resets its setting, except for the secret, which it keeps.
pub fn input(form: &Fields, present_events: &[String]) -> Result<WebhookInput> {
    require_whole(form)?;
    let params = Some(named_lines(form, "auth.params")?.0);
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
        api_version: form.pairs().any(|(name, _)| name == "apiVersion").then(|| form.owned("apiVersion")),
        transformation: None,
        transforms: None,
        temporary: None,
        include_children: Some(Some(form.get("includeChildren").is_some())),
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
            params,
        })),
        ca_certificate: Some(form.owned("caCertificate")),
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
