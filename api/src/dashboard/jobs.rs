//! Jobs: a form that counts first and then starts one, and their progress.

use actix_web::HttpResponse;
use actix_web::web::Path;
use askama::Template;
use payhook_shared::bulk::{BulkJob, DryRun, JobStatus};
use payhook_shared::delivery::ErrorKind;
use payhook_shared::page::{Cursor, Page};
use payhook_shared::time::Time;

use super::access::visit::Visit;
use super::parts::fields::Fields;
use super::parts::response::{mendable, page};
use super::parts::{assets, format};
use crate::ops::Action;
use crate::ops::jobs::{self, JobInput, Started};
use crate::problem::{Problem, Result, if_found};

#[derive(Template)]
#[template(path = "jobs.html")]
struct JobsPage<'a> {
    visit: &'a Visit,
    jobs: Vec<BulkJob>,
    next_cursor: Option<Cursor>,
    counted: Option<Counted>,
    problem: Option<&'a Problem>,
}

/// What a dry run has just found.
struct Counted {
    matched: u64,
    /// The job ends where the count did, so that it takes no event that came in between.
    until: Time,
    in_words: String,
    /// What to ask before a job that cancels, or that is for all merchants.
    question: Option<String>,
}

impl Counted {
    fn of(visit: &Visit, DryRun { matched, overtaken, disabled_webhooks }: DryRun, until: Time) -> Counted {
        let form = &visit.form;
        let (deliveries, verb) = (
            format::count_of(matched as i64, "delivery", "deliveries"),
            if matched == 1 { "matches" } else { "match" },
        );
        let left_out = left_out(overtaken, form.get("skipOvertaken").is_some(), disabled_webhooks);
        let has_grown = form.get("counted").map_or("", |_| "There are more now than were counted. ");
        let is_for_all = visit.may_oversee() && !form.has_any(&["merchantId", "webhookId"]);
        let (action, whose) =
            (format::capital(form.text("action")), if is_for_all { ", for all merchants" } else { "" });
        Counted {
            matched,
            until,
            in_words: format!("{has_grown}{deliveries} {verb}. {left_out}"),
            question: (is_for_all || form.is("action", "cancel")).then(|| format!("{action} {deliveries}{whose}?")),
        }
    }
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

async fn render(visit: &Visit, counted: Option<Counted>, problem: Option<&Problem>) -> Result<HttpResponse> {
    let Page { data: jobs, next_cursor } =
        jobs::list(&visit.app, &visit.caller, visit.chosen_merchant(), visit.paging()?).await?;
    page(&JobsPage { visit, jobs, next_cursor, counted, problem }, problem)
}

pub async fn list(visit: Visit) -> Result<HttpResponse> {
    render(&visit, None, None).await
}

/// `until` is now at the latest.
fn input(form: &Fields, until: Time, dry_run: bool) -> Result<JobInput> {
    let missing = |name| Problem::invalid(name, "is required");
    Ok(JobInput {
        action: form.parse("action")?.ok_or_else(|| missing("action"))?,
        since: form.time("since")?,
        reference: None,
        until: Some(until),
        merchant_id: form.owned("merchantId"),
        webhook_id: form.id("webhookId")?,
        event_type: form.owned("eventType"),
        error_kind: form.parse("errorKind")?,
        skip_overtaken: Some(form.get("skipOvertaken").is_some() && !form.is("action", "cancel")),
        resume: None,
        dry_run: Some(dry_run),
    })
}

/// Counts, and starts the job if that was asked for and it is no larger than was shown. `None` once it has started.
async fn count_or_start(visit: &Visit) -> Result<Option<Counted>> {
    let Visit { app, caller, form, now, .. } = visit;
    caller.require(Action::Resend)?;
    visit.require_known(form.get("merchantId")).await?;
    let until = form.time("until")?.unwrap_or(Time(i64::MAX)).min(Time(now.0 + 1));
    if form.time("since")?.is_some_and(|since| since > *now) {
        return Err(Problem::invalid("since", "lies in the future; times here are in UTC"));
    }
    let run = async |dry_run| {
        if_found(jobs::start(app, caller, input(form, until, dry_run)?).await)?
            .ok_or_else(|| Problem::invalid("webhookId", "names no webhook"))
    };
    let Started::DryRun(found) = run(true).await? else { return Ok(None) };
    if form.parse::<u64>("counted")?.is_some_and(|shown| found.matched <= shown) {
        return run(false).await.map(|_| None);
    }
    Ok(Some(Counted::of(visit, found, until)))
}

pub async fn start(visit: Visit) -> Result<HttpResponse> {
    match mendable(count_or_start(&visit).await)? {
        Ok(None) => Ok(visit.finish("/jobs", "started")),
        Ok(counted) => render(&visit, counted, None).await,
        Err(problem) => render(&visit, None, Some(&problem)).await,
    }
}

pub async fn stop(visit: Visit, id: Path<String>) -> Result<HttpResponse> {
    jobs::stop(&visit.app, &visit.caller, &id).await?;
    let job = jobs::find(&visit.app, &visit.caller, Action::Resend, &id).await?;
    Ok(visit.finish("/jobs", if job.status == JobStatus::Stopped { "stopped" } else { "finished" }))
}
