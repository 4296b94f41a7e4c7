//! What a page answers with.

use actix_web::http::StatusCode;
use actix_web::http::header::{ContentType, LOCATION};
use actix_web::{HttpRequest, HttpResponse};
use askama::Template;

use super::labels;
use crate::ops::App;
use crate::problem::{Problem, Result};

/// Where browsers reach the dashboard.
pub fn origin(app: &App, request: &HttpRequest) -> String {
    app.config.public_url.clone().unwrap_or_else(|| {
        let connection = request.connection_info();
        format!("{}://{}", connection.scheme(), connection.host())
    })
}

/// A page that shows a problem answers with its status.
pub fn page(template: &impl Template, problem: Option<&Problem>) -> Result<HttpResponse> {
    let html = template.render().map_err(|error| {
        tracing::error!(%error, "could not write a page");
        Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "internal", "the page could not be written")
    })?;
    let status = problem.map_or(StatusCode::OK, actix_web::ResponseError::status_code);
    Ok(HttpResponse::build(status).content_type(ContentType::html()).body(html))
}

pub fn redirect(to: &str) -> HttpResponse {
    HttpResponse::SeeOther().insert_header((LOCATION, to)).finish()
}

/// Separates what the visitor can mend on the page, with what they typed still there, from what needs the error page.
pub fn mendable<T>(result: Result<T>) -> Result<Result<T>> {
    match result {
        Err(problem) if matches!(problem.status, 401 | 403 | 404) => Err(problem),
        result => Ok(result.map_err(labels::reworded)),
    }
}
