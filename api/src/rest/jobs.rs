//! The routes of jobs.

use actix_web::http::StatusCode;
use actix_web::web::{Data, Json, Path};
use actix_web::{HttpRequest, HttpResponse, delete, get, post};
use payhook_shared::bulk::{BulkJob, DryRun};
use payhook_shared::page::Page;

use crate::ops::jobs::{self, JobInput, Started};
use crate::ops::{Action, App, Caller};
use crate::problem::Result;
use crate::request::body::{self, Body};
use crate::request::idempotency;
use crate::request::params::{self, MerchantPageParams};

/// Retry, replay, resend, cancel or restore across webhooks
///
/// The job is stored, and goes on after a restart. Test routes' events are left out.
#[utoipa::path(tag = "Jobs", request_body = JobInput, responses(
    (status = 202, description = "The job.", body = BulkJob),
    (status = 200, description = "With `dryRun`: how many deliveries it would touch.", body = DryRun),
    (status = 404, description = "There is no such webhook."),
))]
#[post("/api/v1/jobs")]
pub async fn start_job(app: Data<App>, caller: Caller, request: HttpRequest, body: Body) -> Result<HttpResponse> {
    caller.require(Action::Resend)?;
    let body = body.small_text(&app, &caller).await?;
    let work = async |caller: &Caller| {
        Ok(match jobs::start(&app, caller, body::parse(&body.text)?).await? {
            Started::Job(job) => idempotency::answer(StatusCode::ACCEPTED, &job, job.order.merchant_id.as_deref()),
            Started::DryRun(counts) => idempotency::answer(StatusCode::OK, &counts, None),
        })
    };
    idempotency::respond(&app, &caller, &request, &body.text, work).await
}

/// List jobs
#[utoipa::path(tag = "Jobs", params(MerchantPageParams), responses((status = 200, description = "Jobs.", body = Page<BulkJob>)))]
#[get("/api/v1/jobs")]
pub async fn list_jobs(app: Data<App>, caller: Caller, request: HttpRequest) -> Result<Json<Page<BulkJob>>> {
    let wanted: MerchantPageParams = params::query(&request)?;
    jobs::list(&app, &caller, wanted.merchant_id.as_deref(), wanted.paging()?).await.map(Json)
}

/// Get a job
#[utoipa::path(tag = "Jobs", responses((status = 200, description = "The job and its progress.", body = BulkJob)))]
#[get("/api/v1/jobs/{id}")]
pub async fn get_job(app: Data<App>, caller: Caller, id: Path<String>) -> Result<Json<BulkJob>> {
    jobs::find(&app, &caller, Action::Read, &id).await.map(Json)
}

/// Stop a job
#[utoipa::path(tag = "Jobs", responses((status = 204, description = "It does no more. What it has queued is still sent.")))]
#[delete("/api/v1/jobs/{id}")]
pub async fn stop_job(app: Data<App>, caller: Caller, id: Path<String>) -> Result<HttpResponse> {
    jobs::stop(&app, &caller, &id).await.map(|()| HttpResponse::NoContent().finish())
}
