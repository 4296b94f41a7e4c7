//! Jobs: a form that counts first and then starts one, and their progress.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::bulk::{BulkJob, DryRun, JobStatus};
use payhook_shared::delivery::ErrorKind;
use payhook_shared::page::{Cursor, Page};

use super::visit::Visit;
use super::{assets, format, mendable, page};
use crate::ops::jobs::{self, JobInput, Started};
use crate::problem::{Problem, Result};

#[derive(Template)]
#[template(path = "jobs.html")]
struct JobsPage<'a> {
    visit: &'a Visit,
    jobs: Vec<BulkJob>,
    next_cursor: Option<Cursor>,
    /// What a dry run has just found, in words.
    matched: Option<String>,
    problem: Option<&'a Problem>,
}

fn is_open(job: &BulkJob) -> bool {
    matches!(job.status, JobStatus::Waiting | JobStatus::Running)
}

/// What a job passes over, as sentences.
fn left_out(overtaken: u64, skips_overtaken: bool, disabled_webhooks: u64) -> String {
    let fate = if skips_overtaken { "left out as overtaken" } else { "sent although overtaken" };
    let webhooks = format::count_of(disabled_webhooks as i64, "disabled webhook", "disabled webhooks");
    let parts = [
        (overtaken, format!("{} {fate}. ", format::count_of(overtaken as i64, "event", "events"))),
        (disabled_webhooks, format!("{webhooks} left out. ")),
    ];
    parts.into_iter().filter(|(count, _)| *count > 0).map(|(_, sentence)| sentence).collect()
}

fn left_out_by(job: &BulkJob) -> String {
    left_out(job.overtaken, job.order.skip_overtaken, job.disabled_webhooks)
}

async fn render(visit: &Visit, counted: Option<DryRun>, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Page { data: jobs, next_cursor } =
        jobs::list(&visit.app, &visit.caller, visit.chosen_merchant(), visit.paging()?).await?;
    let matched = counted.map(|DryRun { matched, overtaken, disabled_webhooks }| {
        let matched = format::count_of(matched as i64, "delivery matches", "deliveries match");
        let left_out = left_out(overtaken, visit.form.get("skipOvertaken").is_some(), disabled_webhooks);
        format!("{matched}. {left_out}")
    });
    page(&JobsPage { visit, jobs, next_cursor, matched, problem }, problem)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    render(&visit, None, None).await
}

pub async fn start(visit: Visit) -> Result<HttpResponse> {
    let (form, missing) = (&visit.form, |name| Problem::invalid(name, "is required"));
    let started = async {
        let input = JobInput {
            action: form.parse("action")?.ok_or_else(|| missing("action"))?,
            since: form.time("since")?.ok_or_else(|| missing("since"))?,
            until: form.time("until")?,
            merchant_id: form.owned("merchantId"),
            webhook_id: form.parse("webhookId")?,
            event_type: form.owned("eventType"),
            error_kind: form.parse("errorKind")?,
            skip_overtaken: Some(form.get("skipOvertaken").is_some() && !form.is("action", "cancel")),
            resume: None,
            dry_run: Some(!form.is("do", "start")),
        };
        let unknown = |problem: Problem| {
            if problem.status == 404 { Problem::invalid("webhookId", "names no webhook") } else { problem }
        };
        jobs::start(&visit.app, &visit.caller, input).await.map_err(unknown)
    };
    match mendable(started.await)? {
        Ok(Started::Job(_)) => Ok(visit.finish("/jobs", "started")),
        Ok(Started::DryRun(counts)) => render(&visit, Some(counts), None).await,
        Err(problem) => render(&visit, None, Some(&problem)).await,
    }
}

pub async fn stop(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    jobs::stop(&visit.app, &visit.caller, &id).await.map(|()| visit.finish("/jobs", "stopped"))
}
