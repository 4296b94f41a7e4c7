//! Registering, reading, changing and deleting webhooks.

pub mod actions;
mod credentials;
mod headers;
mod input;
pub mod secret;
mod view;
mod warnings;

use payhook_shared::page::{Page, Paging};
use payhook_shared::webhook::{Settings, Webhook};
use payhook_shared::{mask, signing_key};

pub use self::input::{DEFAULT_PROVIDER, LONGEST_WAIT_SECONDS, NewWebhook, WebhookInput};
pub use self::view::WebhookView;
use crate::ops::{Action, App, Caller};
use crate::params;
use crate::problem::{Problem, Result};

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
    }
    webhook
}

async fn require_signing_keys(app: &App, input: &WebhookInput) -> Result<()> {
    let named = input.provider.iter().flatten().find_map(|name| app.providers().get(name.trim()));
    let Some(provider) = named.filter(|provider| provider.signing_keys().next().is_some()) else { return Ok(()) };
    let lack = signing_key::lack(provider, &app.store.signing_keys(true).await?);
    lack.map_or(Ok(()), |lack| Err(Problem::invalid("provider", format!("cannot sign: {lack}"))))
}

/// `admit` sees the providers of the merchant's other webhooks, and may refuse one more.
pub async fn create(
    app: &App,
    caller: &Caller,
    input: WebhookInput,
    admit: impl FnOnce(&[String]) -> Result<()>,
) -> Result<Saved> {
    let merchant_id = caller.require_merchant(Action::Manage, input.merchant_id.as_deref())?;
    require_signing_keys(app, &input).await?;
    let mut settings = Settings::new(DEFAULT_PROVIDER);
    let mut warnings = input.apply(app, caller, &mut settings)?;
    warnings.extend(warnings::of_merchant(&merchant_id));
    let most = app.rules().limits.max_webhooks;
    let admit = |others: &[String]| match others.len() < most {
        true => admit(others),
        false => Err(Problem::invalid(
            "merchantId",
            format!("already has {most} webhooks, the most allowed (--max-webhooks)"),
        )),
    };
    Ok(Saved { webhook: caller.store(app).create_webhook(&merchant_id, settings, admit).await?, warnings })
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
    limit: usize,
) -> Result<Vec<Webhook>> {
    let failing = caller.store(app).failing_webhooks(&caller.require_for(Action::Read, merchant_id)?, limit).await?;
    Ok(failing.into_iter().map(|webhook| shown_to(caller, webhook)).collect())
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<Webhook> {
    let found = caller.store(app).webhook(&caller.require(action)?, params::id(id, "webhook")?).await?;
    let found = found.filter(|webhook| !webhook.deleted && !webhook.settings.hidden);
    found.map(|webhook| shown_to(caller, webhook)).ok_or_else(|| Problem::not_found("webhook"))
}

/// Changes the webhook's settings while nothing else can.
async fn change(
    app: &App,
    caller: &Caller,
    id: &str,
    edit: impl FnOnce(&mut Settings) -> Result<()>,
) -> Result<Webhook> {
    let (scope, gone) = (caller.require(Action::Manage)?, || Problem::not_found("webhook"));
    let edit = |settings: &mut Settings| if settings.hidden { Err(gone()) } else { edit(settings) };
    caller.store(app).update_webhook(&scope, params::id(id, "webhook")?, edit).await?.ok_or_else(gone)
}

pub async fn update(app: &App, caller: &Caller, id: &str, input: WebhookInput) -> Result<Saved> {
    if let Some(named) = &input.merchant_id
        && find(app, caller, Action::Manage, id).await?.merchant_id
            != caller.require_merchant(Action::Manage, Some(named))?
    {
        return Err(Problem::invalid("merchantId", "cannot be changed"));
    }
    caller.require(Action::Manage)?;
    require_signing_keys(app, &input).await?;
    let mut warnings = Vec::new();
    let edit = |settings: &mut Settings| input.apply(app, caller, settings).map(|raised| warnings = raised);
    Ok(Saved { webhook: change(app, caller, id, edit).await?, warnings })
}

pub async fn remove(app: &App, caller: &Caller, id: &str) -> Result<()> {
    let scope = caller.require(Action::Manage)?;
    if caller.store(app).delete_webhook(&scope, params::id(id, "webhook")?).await? {
        Ok(())
    } else {
        Err(Problem::not_found("webhook"))
    }
}
