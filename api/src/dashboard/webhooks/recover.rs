//! Recovering from an outage: one job for what failed and what was missed, counted first.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::bulk::{DryRun, JobAction};
use payhook_shared::delivery::{Delivery, DeliveryStatus};
use payhook_shared::store::Outage;
use payhook_shared::time::Time;
use payhook_shared::webhook::{Webhook, WebhookStatus};

use crate::dashboard::access::visit::Visit;
use crate::dashboard::parts::fields::{self, Fields};
use crate::dashboard::parts::response::{mendable, page};
use crate::dashboard::parts::{assets, format};
use crate::ops::jobs::{self, JobInput, Started};
use crate::ops::{Action, webhooks};
use crate::problem::{Problem, Result};

const DAY: Duration = Duration::from_secs(24 * 3600);

/// What a webhook's page says once its server works again.
pub struct Offer {
    pub since: Time,
    pub passed_test: bool,
}

fn began(webhook: &Webhook, outage: Option<Outage>) -> Option<Time> {
    let start = outage.and_then(|outage| outage.recover_from).or(webhook.failing_since);
    start.map(|start| start.max(webhook.created_at()))
}

impl Offer {
    /// A success that is newer than the `failure` is a test's, as any other would have ended the failing.
    pub async fn of(
        visit: &Visit,
        webhook: &Webhook,
        failure: Option<&Delivery>,
        mut recent: impl Iterator<Item = &Delivery>,
    ) -> Result<Option<Offer>> {
        let outage = webhooks::outage(&visit.app, &visit.caller, webhook).await?;
        let failed_at = failure.and_then(|failure| failure.last_attempt_at);
        let passed_test = failure.is_some()
            && recent.any(|other| other.status == DeliveryStatus::Succeeded && other.last_attempt_at >= failed_at);
        // Resuming, or a new URL, starts the count of failures again.
        let is_fresh =
            failure.is_none() || failed_at < webhook.failing_since.filter(|_| webhook.updated_at > failed_at);
        let is_due = passed_test || (is_fresh && outage.is_some_and(|outage| outage.has_losses));
        Ok(began(webhook, outage).filter(|_| is_due).map(|since| Offer { since, passed_test }))
    }
}

#[derive(Template)]
#[template(path = "recover.html")]
struct RecoverPage<'a> {
    visit: &'a Visit,
    webhook: &'a Webhook,
    since: Time,
    /// `since` is where its last outage began.
    is_outage: bool,
    skips_overtaken: bool,
    /// It also makes the webhook active.
    resumes: bool,
    counted: DryRun,
    problem: Option<&'a Problem>,
}

impl RecoverPage<'_> {
    fn is(&self, status: &str) -> bool {
        self.webhook.settings.status.as_str() == status
    }

    fn events(&self) -> String {
        format::count_of(self.counted.matched as i64, "event", "events")
    }

    fn overtaken(&self) -> String {
        format::count_of(self.counted.overtaken as i64, "event has", "events have")
    }

    fn with_overtaken(&self) -> String {
        self.visit.with("overtaken", if self.skips_overtaken { "send" } else { "" })
    }
}

fn resumes(visit: &Visit, webhook: &Webhook) -> bool {
    webhook.settings.status != WebhookStatus::Active && visit.may_manage_webhook(webhook)
}

fn job(webhook: &Webhook, since: Time, fields: &Fields) -> Result<JobInput> {
    Ok(JobInput {
        until: fields.time("until")?,
        webhook_id: Some(webhook.id),
        skip_overtaken: Some(!fields.is("overtaken", "send")),
        ..JobInput::new(JobAction::Recover, since)
    })
}

pub async fn show(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, query, now, .. } = &visit;
    let webhook = webhooks::find(app, caller, Action::Resend, &id).await?;
    let began = began(&webhook, webhooks::outage(app, caller, &webhook).await?);
    let usual = began.unwrap_or((*now - DAY).max(webhook.created_at()));
    // The date field holds no milliseconds.
    let since =
        query.time("since")?.filter(|given| fields::date_field(*given) != fields::date_field(usual)).unwrap_or(usual);
    let resumes = resumes(&visit, &webhook);
    let count = async {
        jobs::start(
            app,
            caller,
            JobInput { resume: Some(resumes), dry_run: Some(true), ..job(&webhook, since, query)? },
        )
        .await
    };
    let answer = mendable(count.await)?;
    let counted = if let Ok(Started::DryRun(counted)) = answer { counted } else { DryRun::default() };
    let (problem, is_outage, skips_overtaken) =
        (answer.as_ref().err(), began == Some(since), !query.is("overtaken", "send"));
    page(
        &RecoverPage { visit: &visit, webhook: &webhook, since, is_outage, skips_overtaken, resumes, counted, problem },
        problem,
    )
}

pub async fn start(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    let Visit { app, caller, form, .. } = &visit;
    let webhook = webhooks::find(app, caller, Action::Resend, &id).await?;
    let resume = form.is("do", "resume");
    if webhook.settings.status == WebhookStatus::Disabled && !resume {
        return Err(Problem::conflict("a disabled webhook gets no new deliveries; choose Recover and resume"));
    }
    let since = form.time("since")?.ok_or_else(|| Problem::invalid("since", "is required"))?;
    jobs::start(app, caller, JobInput { resume: Some(resume), ..job(&webhook, since, form)? }).await?;
    Ok(visit.finish(&format!("/webhooks/{}", webhook.id), "recovering"))
}
