//! Figures for dashboards.

use payhook_shared::stats::Stats;
use payhook_shared::time::Time;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use crate::ops::{Action, App, Caller};
use crate::params;
use crate::problem::{Problem, Result};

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
