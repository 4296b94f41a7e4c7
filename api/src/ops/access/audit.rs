//! The audit log.

use payhook_shared::audit::AuditRecord;
use payhook_shared::page::Page;
use payhook_shared::store::AuditFilter;
use payhook_shared::time::Time;
use serde::Deserialize;
use utoipa::IntoParams;
use uuid::Uuid;

use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::params;

#[derive(Debug, Default, Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AuditParams {
    pub merchant_id: Option<String>,
    /// The id of a webhook, delivery, event, key or job.
    pub target_id: Option<String>,
    /// Such as `webhook.updated`.
    pub action: Option<String>,
    /// The key that did it.
    pub key_id: Option<Uuid>,
    #[param(inline)]
    pub since: Option<Time>,
    #[param(inline)]
    pub until: Option<Time>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    pub limit: Option<u32>,
    pub cursor: Option<String>,
}

pub async fn list(app: &App, caller: &Caller, wanted: AuditParams) -> Result<Page<AuditRecord>> {
    let AuditParams { merchant_id, target_id, action, key_id, since, until, limit, cursor } = wanted;
    let scope = caller.require_for(Action::Read, merchant_id.as_deref())?;
    let filter = AuditFilter { target_id, action, key_id, period: params::period(since, until)? };
    Ok(caller.store(app).audit_records(&scope, &filter, params::paging(limit, cursor.as_deref())?).await?)
}
