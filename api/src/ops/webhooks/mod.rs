//! Registering, reading, changing and deleting webhooks.

pub mod actions;
mod credentials;
pub mod export;
pub mod filter_trial;
mod headers;
pub mod import;
mod input;
pub mod preview;
pub mod providers;
pub mod pull;
pub mod scripts;
pub mod secret;
pub mod secret_rules;
pub mod signing_keys;
mod view;
mod warnings;

use actix_web::http::StatusCode;
use payhook_shared::key::Scope;
use payhook_shared::mode::Mode;
use payhook_shared::page::{Page, Paging};
use payhook_shared::script::ScriptKind;
use payhook_shared::store::{LockedField, Outage, Profile, WebhookFilter};
use payhook_shared::webhook::{Settings, Webhook, WebhookStatus};
use payhook_shared::{mask, signing_key};
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

pub use self::input::{LONGEST_WAIT_SECONDS, NewWebhook, WebhookInput, check_metadata};
pub use self::view::WebhookView;
use super::events::event_types;
use super::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params;

/// A webhook as it was just registered or changed.
pub struct Saved {
    pub webhook: Webhook,
    pub warnings: Vec<String>,
}

/// Masks the tokens in its URL, unless the caller may see its secret.
pub(super) fn shown_to(caller: &Caller, mut webhook: Webhook) -> Webhook {
    if !(caller.sees_secrets() && caller.mode.covers(webhook.settings.mode)) {
        webhook.settings.url = mask::url(&webhook.settings.url);
        webhook.settings.secrets.auth.iter_mut().for_each(|auth| auth.token_url = mask::url(&auth.token_url));
        webhook.settings.transformation.iter_mut().for_each(|script| mask::MASK.clone_into(script));
    }
    webhook
}

async fn require_signing_keys(app: &App, input: &WebhookInput) -> Result<()> {
    let named = input.provider.iter().flatten().find_map(|name| app.providers().get(name.trim()));
    let Some(provider) = named.filter(|provider| provider.signing_keys().next().is_some()) else { return Ok(()) };
    let lack = signing_key::lack(provider, &app.store.signing_keys(true).await?);
    lack.map_or(Ok(()), |lack| Err(Problem::invalid("provider", format!("cannot sign: {lack}"))))
}

/// Checks what needs the database or a script's process. `present` is what the webhook has, unless it is new; a new one
/// gets its merchant's API version.
async fn check_choices(
    app: &App,
    caller: &Caller,
    profile: &Profile,
    present: Option<&Settings>,
    input: &mut WebhookInput,
) -> Result<()> {
    let version = present.map_or(&profile.api_version, |settings| &settings.api_version);
    let provider = present
        .map_or_else(|| providers::default_with(app, profile.default_provider.clone()), |it| it.provider.clone());
    let asked = input.api_version.get_or_insert_with(|| version.clone()).as_deref().map(str::trim);
    let changes = [
        (LockedField::ApiVersion, asked != version.as_deref()),
        (LockedField::Provider, input.provider.iter().flatten().any(|asked| *asked != provider)),
    ];
    if let Some((field, _)) =
        changes.iter().find(|(field, changes)| *changes && scripts::is_locked(caller, profile, *field))
    {
        return Err(
            Problem::forbidden(format!("`{field}` is chosen by the platform for this merchant")).about(field.as_str())
        );
    }
    match asked.filter(|_| changes[0].1) {
        Some(name) => drop(scripts::version_named(app, name).await?),
        // Or a change that somebody else makes meanwhile would be undone.
        None if present.is_some() && !changes[0].1 => input.api_version = None,
        None => {}
    }
    match input
        .transformation
        .iter()
        .flatten()
        .find(|source| present.and_then(|it| it.transformation.as_ref()) != Some(source))
    {
        Some(source) => scripts::require_loading(app, caller, ScriptKind::Transformation, source).await,
        None => Ok(()),
    }
}

pub async fn profile_of(app: &App, merchant_id: &str) -> Result<Profile> {
    Ok(app.store.merchant(merchant_id).await?.map(|merchant| merchant.profile).unwrap_or_default())
}

/// Gives a new webhook's merchant and settings, and warnings.
async fn prepare(app: &App, caller: &Caller, mut input: WebhookInput) -> Result<(String, Settings, Vec<String>)> {
    let merchant_id = caller.require_merchant(Action::Manage, input.merchant_id.as_deref())?;
    let provider = providers::choose(app, caller, &merchant_id, input.provider.flatten().as_deref(), None).await?;
    let mut settings = Settings::new(&provider);
    input.provider = Some(Some(provider));
    require_signing_keys(app, &input).await?;
    check_choices(app, caller, &profile_of(app, &merchant_id).await?, None, &mut input).await?;
    let mut warnings = input.apply(app, caller, &mut settings)?;
    warnings.extend(warnings::of_merchant(&merchant_id));
    warnings.extend(event_types::review(app, caller, Some(&merchant_id), &settings.events, &[]).await?);
    Ok((merchant_id, settings, warnings))
}

/// A warning, if a webhook of the merchant but `own` has the same URL.
async fn twin(
    app: &App,
    caller: &Caller,
    merchant_id: &str,
    settings: &Settings,
    own: Option<Uuid>,
) -> Result<Option<String>> {
    if settings.is_pulled() {
        return Ok(None);
    }
    let filter = WebhookFilter { url: Some(settings.url.clone()), searches_query: true, ..WebhookFilter::default() };
    let alike =
        caller.store(app).find_webhooks(&Scope::Merchant(merchant_id.to_owned()), &filter, Paging::first(200)).await?;
    Ok(alike.data.iter().filter(|other| Some(other.id) != own).find_map(|other| warnings::of_twin(settings, other)))
}

fn require_room(app: &App, others: usize) -> Result<()> {
    let most = app.rules().limits.max_webhooks;
    let full =
        || Problem::invalid("merchantId", format!("already has {most} webhooks, the most allowed (--max-webhooks)"));
    if others < most { Ok(()) } else { Err(full()) }
}

fn external_id_taken() -> Problem {
    Problem::conflict("`externalId` is that of another webhook of this merchant").about("externalId")
}

/// Whether a webhook that `is_other` has the id. A unique index has the last word.
async fn has_external_id(
    app: &App,
    merchant_id: &str,
    id: Option<&str>,
    is_other: impl Fn(&Webhook) -> bool,
) -> Result<bool> {
    let Some(id) = id else { return Ok(false) };
    let filter = WebhookFilter { external_id: Some(id.to_owned()), ..WebhookFilter::default() };
    let found = app.store.find_webhooks(&Scope::Merchant(merchant_id.to_owned()), &filter, Paging::first(1)).await?;
    Ok(found.data.iter().any(is_other))
}

/// `admit` sees the providers of the merchant's other webhooks, and may refuse one more.
pub async fn create(
    app: &App,
    caller: &Caller,
    input: WebhookInput,
    admit: impl FnOnce(&[String]) -> Result<()>,
) -> Result<Saved> {
    let (merchant_id, settings, mut warnings) = prepare(app, caller, input).await?;
    warnings.extend(twin(app, caller, &merchant_id, &settings, caller.once.map(|once| once.id)).await?);
    warnings.extend(filter_trial::warning(app, caller, &merchant_id, &settings).await?);
    let (admit, external_id) = (
        |others: &[String]| require_room(app, others.len()).and_then(|()| admit(others)),
        settings.external_id.clone(),
    );
    let is_taken = async || has_external_id(app, &merchant_id, external_id.as_deref(), |_| true).await;
    // A repeated request may find its own webhook, and must then get it.
    if caller.once.is_none() && is_taken().await? {
        return Err(external_id_taken());
    }
    match caller.store(app).create_webhook(&merchant_id, settings, admit).await {
        Err(problem) if problem.status >= 500 && is_taken().await? => Err(external_id_taken()),
        created => Ok(Saved { webhook: created?, warnings }),
    }
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct WebhookParams {
    pub merchant_id: Option<String>,
    pub external_id: Option<String>,
    #[param(inline)]
    pub status: Option<WebhookStatus>,
    pub failing: Option<bool>,
    pub provider: Option<String>,
    #[param(inline)]
    pub mode: Option<Mode>,
    /// A part of it, in either case.
    pub url: Option<String>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

pub async fn search(app: &App, caller: &Caller, wanted: WebhookParams) -> Result<Page<Webhook>> {
    let WebhookParams { merchant_id, external_id, status, failing, provider, mode, url, limit, cursor } = wanted;
    let (scope, searches_query) = (caller.require_for(Action::Read, merchant_id.as_deref())?, caller.sees_secrets());
    let filter = WebhookFilter { id: None, external_id, status, failing, provider, mode, url, searches_query };
    let page = caller.store(app).find_webhooks(&scope, &filter, params::paging(limit, cursor.as_deref())?).await?;
    Ok(page.map(|webhook| shown_to(caller, webhook)))
}

pub async fn list(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Webhook>> {
    let page = caller.store(app).webhooks(&caller.require_for(Action::Read, merchant_id)?, paging).await?;
    Ok(page.map(|webhook| shown_to(caller, webhook)))
}

/// A merchant's webhooks that speak one protocol, oldest first.
pub async fn of_provider(app: &App, caller: &Caller, merchant_id: &str, provider: &str) -> Result<Vec<Webhook>> {
    let merchant_id = caller.require_merchant(Action::Read, Some(merchant_id))?;
    let mut webhooks = caller.store(app).webhooks_of_provider(&merchant_id, provider).await?;
    webhooks.retain(|webhook| !webhook.settings.hidden);
    Ok(webhooks.into_iter().map(|webhook| shown_to(caller, webhook)).collect())
}

pub async fn longest_failing(
    app: &App,
    caller: &Caller,
    merchant_id: Option<&str>,
    livemode: Option<bool>,
    limit: usize,
) -> Result<Vec<Webhook>> {
    let failing =
        caller.store(app).failing_with(&caller.require_for(Action::Read, merchant_id)?, livemode, limit).await?;
    Ok(failing.into_iter().map(|webhook| shown_to(caller, webhook)).collect())
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<Webhook> {
    find_tagged(app, caller, action, id).await.map(|(webhook, _)| webhook)
}

/// Changes with any of the settings, and gives none of them away.
pub fn tag_of(app: &App, settings: &Settings) -> String {
    hex::encode(&app.hash(&format!("tag of {settings:?} {}", serde_json::json!(settings.secrets))).0[..16])
}

/// The webhook and its `tag_of`.
pub async fn find_tagged(app: &App, caller: &Caller, action: Action, id: &str) -> Result<(Webhook, String)> {
    let found = caller.store(app).webhook(&caller.require(action)?, params::id(id, "webhook")?).await?;
    let found = found.filter(|webhook| !webhook.deleted && !webhook.settings.hidden);
    let webhook = found.ok_or_else(|| Problem::not_found("webhook"))?;
    let tag = tag_of(app, &webhook.settings);
    Ok((shown_to(caller, webhook), tag))
}

/// Changes the webhook's settings while nothing else can.
async fn change(
    app: &App,
    caller: &Caller,
    id: &str,
    edit: impl FnOnce(&mut Settings) -> Result<()>,
) -> Result<Webhook> {
    let (scope, gone) = (caller.require(Action::Manage)?, || Problem::not_found("webhook"));
    let edit = |settings: &mut Settings| {
        if settings.hidden { Err(gone()) } else { edit(settings).and_then(|()| secret_rules::settle_loss(settings)) }
    };
    caller.store(app).update_webhook(&scope, params::id(id, "webhook")?, edit).await?.ok_or_else(gone)
}

pub async fn update(app: &App, caller: &Caller, id: &str, input: WebhookInput) -> Result<Saved> {
    update_if(app, caller, id, input, |_| true).await
}

/// As `update`, unless the caller's copy is stale: `is_expected` sees the webhook's tag while nothing can change it.
pub async fn update_if(
    app: &App,
    caller: &Caller,
    id: &str,
    mut input: WebhookInput,
    is_expected: impl FnOnce(&str) -> bool,
) -> Result<Saved> {
    let own = find(app, caller, Action::Manage, id).await?;
    if let Some(named) = &input.merchant_id
        && own.merchant_id != caller.require_merchant(Action::Manage, Some(named))?
    {
        return Err(Problem::invalid("merchantId", "cannot be changed"));
    }
    if let Some(asked) = &mut input.provider {
        *asked = Some(
            providers::choose(app, caller, &own.merchant_id, asked.as_deref(), Some(&own.settings.provider)).await?,
        );
    }
    require_signing_keys(app, &input).await?;
    if input.provider.is_some() || input.api_version.is_some() || input.transformation.is_some() {
        check_choices(app, caller, &profile_of(app, &own.merchant_id).await?, Some(&own.settings), &mut input).await?;
    }
    if let Some(Some(given)) = &input.external_id
        && has_external_id(app, &own.merchant_id, Some(&input::check_external_id(given)?), |found| found.id != own.id)
            .await?
    {
        return Err(external_id_taken());
    }
    let patterns = input.events.iter().flatten().next().map_or(Ok(Vec::new()), |given| input::check_patterns(given))?;
    let mut warnings =
        event_types::review(app, caller, Some(&own.merchant_id), &patterns, &own.settings.events).await?;
    let edit = |settings: &mut Settings| {
        if !is_expected(&tag_of(app, settings)) {
            return Err(Problem::new(
                StatusCode::PRECONDITION_FAILED,
                "stale",
                "the webhook has changed since it was read; read it again",
            ));
        }
        input.apply(app, caller, settings).map(|raised| drop(warnings.splice(..0, raised)))
    };
    let webhook = change(app, caller, id, edit).await?;
    if webhook.settings.url != own.settings.url {
        // The change is made, so a warning that cannot be looked for is left out.
        warnings.extend(twin(app, caller, &own.merchant_id, &webhook.settings, Some(own.id)).await.unwrap_or_default());
    }
    if (&webhook.settings.filter, &webhook.settings.events) != (&own.settings.filter, &own.settings.events) {
        warnings
            .extend(filter_trial::warning(app, caller, &own.merchant_id, &webhook.settings).await.unwrap_or_default());
    }
    Ok(Saved { webhook, warnings })
}

/// Its last outage.
pub async fn outage(app: &App, caller: &Caller, webhook: &Webhook) -> Result<Option<Outage>> {
    caller.require_for(Action::Read, Some(&webhook.merchant_id))?;
    Ok(app.store.outage(webhook).await?)
}

pub async fn remove(app: &App, caller: &Caller, id: &str) -> Result<()> {
    let scope = caller.require(Action::Manage)?;
    if caller.store(app).delete_webhook(&scope, params::id(id, "webhook")?).await? {
        Ok(())
    } else {
        Err(Problem::not_found("webhook"))
    }
}
