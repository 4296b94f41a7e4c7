//! One action on many deliveries, across webhooks.

use actix_web::http::StatusCode;
use payhook_shared::bulk::{BulkJob, DryRun, JobAction, Order};
use payhook_shared::delivery::ErrorKind;
use payhook_shared::input;
use payhook_shared::page::{Page, Paging};
use payhook_shared::time::Time;
use serde::Deserialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::ops::webhooks::secret_rules;
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params;

/// A merchant's jobs take turns, and some hold a request open meanwhile.
const MOST_JOBS: usize = 256;

#[derive(Debug, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"action": "retry", "since": "2030-01-31T09:00:00Z", "until": "2030-01-31T11:00:00Z"})))]
pub struct JobInput {
    pub action: JobAction,
    /// Only for events accepted at this time or later. Required, but for `erase`.
    pub since: Option<Time>,
    /// Only for events accepted before this time. Now unless set.
    pub until: Option<Time>,
    pub merchant_id: Option<String>,
    pub webhook_id: Option<Uuid>,
    /// A type, or a prefix such as `payment.*`.
    pub event_type: Option<String>,
    /// Of the last attempt. For `retry`, `cancel` and `restore`.
    pub error_kind: Option<ErrorKind>,
    /// Leaves out a delivery once a later event of its ordering key has succeeded.
    pub skip_overtaken: Option<bool>,
    /// With `recover` and a `webhookId`: sets the webhook `active` once all is queued. A disabled one is paused meanwhile.
    pub resume: Option<bool>,
    /// For `erase`, which takes only this, `merchantId` and `dryRun`, and needs the role admin.
    pub reference: Option<String>,
    /// Only counts.
    pub dry_run: Option<bool>,
}

impl JobInput {
    /// For all that the caller may touch.
    pub fn new(action: JobAction, since: Time) -> JobInput {
        JobInput {
            action,
            since: Some(since),
            reference: None,
            until: None,
            merchant_id: None,
            webhook_id: None,
            event_type: None,
            error_kind: None,
            skip_overtaken: None,
            resume: None,
            dry_run: None,
        }
    }
}

pub enum Started {
    Job(BulkJob),
    DryRun(DryRun),
}

/// Refuses a further job of a merchant who has too many.
pub(super) async fn admit(app: &App, merchant_id: &str) -> Result<()> {
    if app.store.jobs_of(merchant_id).await? < MOST_JOBS {
        return Ok(());
    }
    let detail = format!("the merchant has {MOST_JOBS} retries and replays waiting; they run one at a time");
    Err(Problem::new(StatusCode::TOO_MANY_REQUESTS, "rate_limited", detail))
}

pub async fn start(app: &App, caller: &Caller, input: JobInput) -> Result<Started> {
    let JobInput { action, since, until, webhook_id, error_kind, .. } = input;
    let (scope, store) = (caller.require_for(Action::Resend, input.merchant_id.as_deref())?, caller.store(app));
    if action == JobAction::Erase {
        return erase(app, caller, input, scope.merchant_id()).await;
    } else if input.reference.is_some() {
        return Err(Problem::invalid("reference", "needs the action erase"));
    }
    let since = since.ok_or_else(|| Problem::invalid("since", "is required"))?;
    let (mut merchant_id, skip_overtaken) =
        (scope.merchant_id().map(str::to_owned), input.skip_overtaken == Some(true));
    let resume = input.resume == Some(true);
    if resume && (action != JobAction::Recover || webhook_id.is_none()) {
        return Err(Problem::invalid("resume", "needs the action recover and a `webhookId`"));
    } else if resume {
        caller.require(Action::Manage)?;
    }
    if let Some(id) = webhook_id {
        let webhook = store.webhook(&scope, id).await?.filter(|webhook| !webhook.deleted && !webhook.settings.hidden);
        let webhook = webhook.ok_or_else(|| Problem::not_found("webhook"))?;
        if resume && webhook.settings.secrets.secret.is_empty() {
            return Err(secret_rules::lost());
        }
        merchant_id = Some(webhook.merchant_id);
    }
    params::period(Some(since), until)?;
    if error_kind.is_some() && matches!(action, JobAction::Replay | JobAction::Recover | JobAction::Resend) {
        return Err(Problem::invalid(
            "errorKind",
            format!("cannot be given with {action}, which takes deliveries that have not failed"),
        ));
    } else if skip_overtaken && action == JobAction::Cancel {
        return Err(Problem::invalid("skipOvertaken", "cannot be given with cancel"));
    }
    let event_type =
        input.event_type.as_deref().map(|given| input::event_type("eventType", given)).transpose()?.map(str::to_owned);
    let order = Order { action, since, until, merchant_id, webhook_id, event_type, error_kind, skip_overtaken, resume };
    if input.dry_run == Some(true) {
        return Ok(Started::DryRun(store.dry_run(&order).await?));
    }
    if let Some(merchant_id) = &order.merchant_id {
        admit(app, merchant_id).await?;
    }
    store.start_job(order).await?.map(Started::Job).ok_or_else(|| Problem::not_found("webhook"))
}

async fn erase(app: &App, caller: &Caller, input: JobInput, merchant_id: Option<&str>) -> Result<Started> {
    caller.require_both_modes(Action::Administer)?;
    let JobInput {
        action,
        since: None,
        until: None,
        webhook_id: None,
        event_type: None,
        error_kind: None,
        skip_overtaken: None,
        resume: None,
        ..
    } = input
    else {
        return Err(Problem::invalid("action", "is erase, which takes only `reference`, `merchantId` and `dryRun`"));
    };
    let reference = input::line("reference", input.reference.as_deref().unwrap_or_default(), 256)?;
    let order = Order {
        action,
        since: Time(0),
        until: None,
        merchant_id: merchant_id.map(str::to_owned),
        webhook_id: None,
        event_type: None,
        error_kind: None,
        skip_overtaken: false,
        resume: false,
    };
    if input.dry_run == Some(true) {
        return Ok(Started::DryRun(
            caller.store(app).count_erasable(&order, reference, &app.rules().reference_paths).await?,
        ));
    }
    caller.store(app).start_erasure(order, reference).await?.map(Started::Job).ok_or_else(|| Problem::not_found("job"))
}

pub async fn list(app: &App, caller: &Caller, merchant_id: Option<&str>, paging: Paging) -> Result<Page<BulkJob>> {
    Ok(caller.store(app).jobs(&caller.require_for(Action::Read, merchant_id)?, paging).await?)
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<BulkJob> {
    let found = caller.store(app).job(&caller.require(action)?, params::id(id, "job")?).await?;
    found.ok_or_else(|| Problem::not_found("job"))
}

pub async fn stop(app: &App, caller: &Caller, id: &str) -> Result<()> {
    let job = find(app, caller, Action::Resend, id).await?;
    if job.order.action == JobAction::Erase {
        caller.require(Action::Administer)?;
    }
    Ok(caller.store(app).stop_job(&job).await?)
}
