//! Moving webhooks in and out in bulk, with their secrets.

use std::collections::HashMap;

use payhook_shared::key::Scope;
use payhook_shared::page::{Page, Paging};
use payhook_shared::webhook::{Settings, Webhook, subscribes};
use serde::Serialize;
use serde_json::value::RawValue;

use super::input::WebhookInput;
use crate::ops::{Action, App, Caller};
use crate::problem::Result;

pub enum Imported {
    /// With warnings.
    New(Vec<String>),
    /// The merchant has it, and it is left as it is.
    Present,
}

/// One run over a file.
#[derive(Default)]
pub struct Import {
    /// By merchant: its webhooks, each with whether it is from this run.
    known: HashMap<String, Vec<(Settings, bool)>>,
}

impl Import {
    pub async fn add(&mut self, app: &App, caller: &Caller, input: WebhookInput, dry_run: bool) -> Result<Imported> {
        let names_secret = matches!(input.secret, Some(Some(_)));
        let (merchant_id, new, mut warnings) = super::prepare(app, caller, input).await?;
        if !self.known.contains_key(&merchant_id) {
            let (scope, all) = (Scope::Merchant(merchant_id.clone()), Paging::first(usize::from(u16::MAX)));
            let stored = caller.store(app).webhooks(&scope, all).await?.data;
            self.known
                .insert(merchant_id.clone(), stored.into_iter().map(|webhook| (webhook.settings, false)).collect());
        }
        let known = self.known.entry(merchant_id.clone()).or_default();
        for (other, is_of_this_run) in known.iter() {
            let is_named = new.external_id.is_some() && new.external_id == other.external_id;
            let is_repeat = is_same(&new, other) && (!names_secret || new.secrets.secret == other.secrets.secret);
            if is_named && *is_of_this_run && !is_repeat {
                return Err(super::external_id_taken());
            }
            let may_be_one = new.external_id.is_none() || other.external_id.is_none();
            if is_named || (may_be_one && (is_repeat || (!is_of_this_run && overlaps(&new, other)))) {
                return Ok(Imported::Present);
            }
        }
        super::require_room(app, known.len())?;
        if !dry_run {
            caller
                .store(app)
                .create_webhook(&merchant_id, new.clone(), |others| super::require_room(app, others.len()))
                .await?;
        }
        known.push((new, true));
        warnings.extend((!names_secret).then(|| "It has no secret, so it gets a new one.".to_owned()));
        Ok(Imported::New(warnings))
    }
}

fn is_same(one: &Settings, other: &Settings) -> bool {
    overlaps(one, other) && one.events == other.events && one.mode == other.mode
}

/// Whether some event would reach one URL twice, in one form.
fn overlaps(one: &Settings, other: &Settings) -> bool {
    (&one.url, &one.provider, &one.filter, &one.channels)
        == (&other.url, &other.provider, &other.filter, &other.channels)
        && (one.mode.covers(other.mode) || other.mode.covers(one.mode))
        && one.events.iter().any(|a| other.events.iter().any(|b| subscribes(a, b) || subscribes(b, a)))
}

/// The API's fields that have a value, each as JSON.
pub type Fields = Vec<(&'static str, String)>;

pub async fn export(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Fields>> {
    let store = caller.store(app);
    let page = store.webhooks(&caller.require_for(Action::Manage, merchant_id)?, paging).await?;
    store.note_secrets_seen(&page.data).await?;
    Ok(page.map(fields))
}

fn fields(Webhook { merchant_id, settings, .. }: Webhook) -> Fields {
    fn json(value: impl Serialize) -> String {
        serde_json::to_string(&value).unwrap_or_default()
    }
    let secrets = settings.secrets;
    let named =
        |texts: Vec<(String, String)>| json((!texts.is_empty()).then(|| indexmap::IndexMap::<_, _>::from_iter(texts)));
    let raw = |text: Option<String>| json(text.and_then(|text| RawValue::from_string(text).ok()));
    let url = secrets.credentials.map_or(settings.url.clone(), |(user, password)| {
        settings.url.replacen("://", &format!("://{user}:{password}@"), 1)
    });
    let fields = [
        ("merchantId", json(merchant_id)),
        ("externalId", json(settings.external_id)),
        ("url", json(url)),
        ("events", json(settings.events)),
        ("provider", json(settings.provider)),
        ("secret", json(Some(secrets.secret).filter(|secret| !secret.is_empty()))),
        ("mode", json(settings.mode)),
        ("status", json(settings.status)),
        ("description", json(settings.description)),
        ("retrySchedule", json(settings.retry_schedule)),
        ("timeoutMs", json(settings.timeout_ms)),
        ("maxConcurrency", json(settings.max_concurrency)),
        ("rateLimit", json(settings.rate_limit)),
        ("ordered", json(settings.ordered)),
        ("filter", raw(settings.filter)),
        ("metadata", raw(settings.metadata)),
        ("headers", named(secrets.headers)),
        ("values", named(secrets.values)),
        ("channels", json(Some(settings.channels).filter(|channels| !channels.is_empty()))),
        ("auth", json(secrets.auth)),
        ("clientCertificate", json(secrets.client_certificate)),
    ];
    fields.into_iter().filter(|(_, value)| value != "null").collect()
}
