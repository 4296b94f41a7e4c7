//! Jobs: a form that counts first and then starts one, and their progress.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::bulk::{BulkJob, JobStatus};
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

async fn render(visit: &Visit, matched: Option<u64>, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Page { data: jobs, next_cursor } =
        jobs::list(&visit.app, &visit.caller, visit.chosen_merchant(), visit.paging()?).await?;
    let matched = matched.map(|count| format::count_of(count as i64, "delivery matches", "deliveries match"));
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
            dry_run: Some(!form.is("do", "start")),
        };
        let unknown = |problem: Problem| {
            if problem.status == 404 { Problem::invalid("webhookId", "names no webhook") } else { problem }
        };
        jobs::start(&visit.app, &visit.caller, input).await.map_err(unknown)
    };
    match mendable(started.await)? {
        Ok(Started::Job(_)) => Ok(visit.finish("/jobs", "started")),
        Ok(Started::DryRun { matched }) => render(&visit, Some(matched), None).await,
        Err(problem) => render(&visit, None, Some(&problem)).await,
    }
}

pub async fn stop(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    jobs::stop(&visit.app, &visit.caller, &id).await.map(|()| visit.finish("/jobs", "stopped"))
}
