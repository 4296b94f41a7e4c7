//! Errors as RFC 9457 problem documents.

use std::fmt;

use actix_web::http::StatusCode;
use actix_web::http::header::{RETRY_AFTER, WWW_AUTHENTICATE};
use actix_web::{HttpResponse, ResponseError};
use payhook_shared::input::Invalid;
use payhook_shared::store::StoreError;
use serde::Serialize;
use utoipa::ToSchema;

pub type Result<T, E = Problem> = std::result::Result<T, E>;

#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(examples(json!({
    "type": "about:blank", "title": "Unprocessable Entity", "status": 422, "code": "invalid_field",
    "detail": "`timeoutMs` must be from 1 to 60000", "field": "timeoutMs",
})))]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    pub status: u16,
    /// Stable, for programs.
    pub code: &'static str,
    /// What is wrong and how to mend it, for people.
    pub detail: String,
    /// The field or parameter at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
}

impl Problem {
    pub fn new(status: StatusCode, code: &'static str, detail: impl ToString) -> Problem {
        let title = status.canonical_reason().unwrap_or_default();
        Problem { kind: "about:blank", title, status: status.as_u16(), code, detail: detail.to_string(), field: None }
    }

    pub fn about(self, field: &str) -> Problem {
        Problem { field: Some(field.to_owned()), ..self }
    }

    pub fn saying(self, detail: &str) -> Problem {
        Problem { detail: detail.to_owned(), ..self }
    }

    pub fn unreadable(detail: impl ToString) -> Problem {
        Problem::new(StatusCode::BAD_REQUEST, "unreadable", detail)
    }

    pub fn unauthorized(detail: &str) -> Problem {
        Problem::new(StatusCode::UNAUTHORIZED, "unauthorized", detail)
    }

    pub fn forbidden(detail: impl ToString) -> Problem {
        Problem::new(StatusCode::FORBIDDEN, "forbidden", detail)
    }

    pub fn not_found(resource: &str) -> Problem {
        Problem::new(StatusCode::NOT_FOUND, "not_found", format!("there is no {resource} with this id"))
    }

    pub fn conflict(detail: impl ToString) -> Problem {
        Problem::new(StatusCode::CONFLICT, "conflict", detail)
    }

    pub fn too_large(detail: impl ToString) -> Problem {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "too_large", detail)
    }

    pub fn invalid(field: &str, reason: impl ToString) -> Problem {
        Invalid::new(field, reason).into()
    }

    pub fn overloaded() -> Problem {
        Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "overloaded",
            "the server has more requests than it can hold; try again",
        )
    }

    pub fn unavailable() -> Problem {
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "unavailable", "the database is not available; try again")
    }
}

pub fn if_found<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|problem| if problem.status == 404 { Ok(None) } else { Err(problem) })
}

impl From<Invalid> for Problem {
    fn from(invalid: Invalid) -> Problem {
        let problem = match invalid.too_large {
            true => Problem::too_large(&invalid),
            false => Problem::new(StatusCode::UNPROCESSABLE_ENTITY, "invalid_field", &invalid),
        };
        problem.about(&invalid.field)
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Problem {
        if let StoreError::NameTaken = error {
            return Problem::conflict(error).about("merchantId");
        }
        if let StoreError::Field(field, reason) = &error {
            return Problem::invalid(field, reason);
        }
        if let StoreError::NeedsNewerRelease(_) = error {
            return Problem::unavailable().saying(&format!("{error}; try again"));
        }
        if let StoreError::MissingKey(_) = error {
            return Problem::unavailable().saying(&error.to_string());
        }
        tracing::warn!(%error, "a request failed in the database");
        Problem::unavailable()
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.detail)
    }
}

impl std::error::Error for Problem {}

impl ResponseError for Problem {
    fn status_code(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    fn error_response(&self) -> HttpResponse {
        let mut response = HttpResponse::build(self.status_code());
        match self.status {
            401 => response.insert_header((WWW_AUTHENTICATE, "Bearer")),
            429 | 503 => response.insert_header((RETRY_AFTER, "1")),
            _ => &mut response,
        };
        response.content_type("application/problem+json").json(self)
    }
}
