//! Query strings, ids in paths, and paging.

use actix_web::HttpRequest;
use payhook_shared::page::Paging;
use payhook_shared::time::{Period, Time};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use utoipa::IntoParams;
use uuid::Uuid;

use super::body::wrong_field;
use crate::problem::{Problem, Result};

const DEFAULT_LIMIT: u32 = 50;
const MOST_LIMIT: u32 = 200;

/// A parameter with no value counts as absent, as a form sends it.
pub fn query<T: DeserializeOwned>(request: &HttpRequest) -> Result<T> {
    let mut cleaned = url::form_urlencoded::Serializer::new(String::new());
    for (name, value) in url::form_urlencoded::parse(request.query_string().as_bytes()) {
        if value.trim().contains(char::is_control) {
            return Err(Problem::invalid(&name, "holds a line break or another control character"));
        }
        if !value.trim().is_empty() {
            cleaned.append_pair(&name, value.trim());
        } else if is_scope(&name) && request.path().starts_with("/api/") {
            // A platform whose variable was unset would otherwise show one merchant the logs of all.
            return Err(Problem::invalid(&name, "is empty; give its value, or leave it out"));
        }
    }
    let cleaned = cleaned.finish();
    serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(url::form_urlencoded::parse(
        cleaned.as_bytes(),
    )))
    .map_err(|error| wrong_field(&error.path().to_string(), &error.inner().to_string()))
}

/// Whether a parameter says whose data is wanted.
pub fn is_scope(name: &str) -> bool {
    matches!(name, "merchantId" | "webhookId")
}

/// What is not a UUID names no resource.
pub fn id(text: &str, resource: &str) -> Result<Uuid> {
    text.trim().parse().map_err(|_| Problem::not_found(resource))
}

pub fn paging(limit: Option<u32>, cursor: Option<&str>) -> Result<Paging> {
    let limit = within("limit", limit.unwrap_or(DEFAULT_LIMIT), 1, MOST_LIMIT)?;
    let cursor = cursor.map(str::parse).transpose().map_err(|error| Problem::invalid("cursor", error))?;
    Ok(Paging { limit: limit as usize, cursor })
}

pub fn period(since: Option<Time>, until: Option<Time>) -> Result<Period> {
    match (since, until) {
        (Some(since), Some(until)) if until < since => Err(Problem::invalid("until", "is before `since`")),
        _ => Ok(Period { since, until }),
    }
}

pub fn within(field: &str, value: u32, least: u32, most: u32) -> Result<u32> {
    if (least..=most).contains(&value) {
        Ok(value)
    } else {
        Err(Problem::invalid(field, format!("must be from {least} to {most}")))
    }
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct PageParams {
    #[param(minimum = 1, maximum = 200, default = 50)]
    limit: Option<u32>,
    /// The `nextCursor` of the page before.
    cursor: Option<String>,
}

impl PageParams {
    pub fn of(request: &HttpRequest) -> Result<Paging> {
        let params: PageParams = query(request)?;
        paging(params.limit, params.cursor.as_deref())
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct MerchantPageParams {
    pub merchant_id: Option<String>,
    #[param(minimum = 1, maximum = 200, default = 50)]
    limit: Option<u32>,
    cursor: Option<String>,
}

impl MerchantPageParams {
    pub fn paging(&self) -> Result<Paging> {
        paging(self.limit, self.cursor.as_deref())
    }
}
