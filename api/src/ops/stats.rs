//! Figures for dashboards.

use std::time::Duration;

use payhook_shared::delivery::Delivery;
use payhook_shared::stats::{Figures, Stats};
use payhook_shared::store::Merchant;
use payhook_shared::time::Time;
use payhook_shared::webhook::Webhook;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use super::history::deliveries::{self, DeliveryParams};
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params;

#[derive(Debug, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct StatsParams {
    pub merchant_id: Option<String>,
    pub webhook_id: Option<Uuid>,
    /// `true` for live data alone, `false` for test data.
    pub livemode: Option<bool>,
    /// 24 hours before `until` unless set.
    #[param(inline)]
    pub since: Option<Time>,
    /// Now unless set.
    #[param(inline)]
    pub until: Option<Time>,
}

pub async fn read(app: &App, caller: &Caller, wanted: &StatsParams) -> Result<Stats> {
    let scope = caller.require_for(Action::Read, wanted.merchant_id.as_deref())?;
    let mut webhook_number = None;
    if let Some(id) = wanted.webhook_id {
        webhook_number =
            Some(caller.store(app).webhook(&scope, id).await?.ok_or_else(|| Problem::not_found("webhook"))?.number);
    }
    let other_mode =
        || Problem::forbidden(format!("`livemode` names another mode than the key's, which is {}", caller.mode));
    let store = app.store.acting(caller.mode.narrowed(wanted.livemode).ok_or_else(other_mode)?, None);
    Ok(store.stats(&scope, webhook_number, params::period(wanted.since, wanted.until)?).await?)
}

/// How one row of a list has been doing.
#[derive(Default)]
pub struct Pulse {
    /// In the last day.
    pub attempts: i64,
    pub failed_attempts: i64,
    pub newest: Option<Delivery>,
}

const DAY: Duration = Duration::from_secs(24 * 3600);

async fn pulse(app: &App, caller: &Caller, wanted: DeliveryParams, figures: Option<&Figures>) -> Result<Pulse> {
    let newest = deliveries::list(app, caller, DeliveryParams { limit: Some(1), ..wanted }).await?.data.pop();
    let (attempts, failed_attempts) = figures.map_or((0, 0), |own| (own.attempts, own.failed_attempts));
    Ok(Pulse { attempts, failed_attempts, newest })
}

/// The caller must have been given these webhooks.
pub async fn of_webhooks(app: &App, caller: &Caller, webhooks: &[Webhook]) -> Result<Vec<Pulse>> {
    let (scope, numbers) =
        (caller.require(Action::Read)?, Vec::from_iter(webhooks.iter().map(|webhook| webhook.number)));
    let figures = caller.store(app).figures_by_webhook(&scope, &numbers, app.now() - DAY).await?;
    let mut pulses = Vec::new();
    for webhook in webhooks {
        let wanted = DeliveryParams { webhook_id: Some(webhook.id), ..DeliveryParams::default() };
        pulses.push(pulse(app, caller, wanted, figures.get(&webhook.number)).await?);
    }
    Ok(pulses)
}

pub async fn of_merchants(app: &App, caller: &Caller, merchants: &[Merchant]) -> Result<Vec<Pulse>> {
    let (scope, ids) =
        (caller.require(Action::Oversee)?, Vec::from_iter(merchants.iter().map(|merchant| &*merchant.id)));
    let figures = caller.store(app).figures_by_merchant(&scope, &ids, app.now() - DAY).await?;
    let mut pulses = Vec::new();
    for id in ids {
        let wanted = DeliveryParams { merchant_id: Some(id.to_owned()), ..DeliveryParams::default() };
        pulses.push(pulse(app, caller, wanted, figures.get(id)).await?);
    }
    Ok(pulses)
}
