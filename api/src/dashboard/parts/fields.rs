//! The fields of a query string or a form.

use std::fmt::Display;
use std::str::FromStr;

use actix_web::HttpRequest;
use chrono::{DateTime, NaiveDateTime};
use indexmap::IndexMap;
use payhook_shared::time::Time;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC};
use serde_json::value::RawValue;
use url::form_urlencoded;
use uuid::Uuid;

use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};
use crate::request::body::Body;
use crate::request::params;
use crate::request::typed::Whole;

pub const PATH_SEGMENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');

/// Values are trimmed, and an empty one counts as absent.
#[derive(Clone, Default)]
pub struct Fields(IndexMap<String, String>);

impl Fields {
    pub fn of_query(request: &HttpRequest) -> Result<Fields> {
        params::query(request).map(Fields)
    }

    pub async fn of_form(app: &App, caller: Option<&Caller>, body: Body, limit: usize) -> Result<Fields> {
        let body = body.text(app, caller, limit, || format!("a form may be at most {limit} bytes")).await?;
        let pairs = form_urlencoded::parse(body.text.as_bytes());
        Ok(pairs.map(|(name, value)| (name, value.replace("\r\n", "\n"))).collect())
    }

    pub fn pairs(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_str()))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|value| value.trim()).filter(|value| !value.is_empty())
    }

    pub fn text(&self, name: &str) -> &str {
        self.get(name).unwrap_or_default()
    }

    pub fn owned(&self, name: &str) -> Option<String> {
        self.get(name).map(str::to_owned)
    }

    pub fn is(&self, name: &str, value: &str) -> bool {
        self.text(name) == value
    }

    pub fn has_any(&self, names: &[&str]) -> bool {
        names.iter().any(|name| self.get(name).is_some())
    }

    pub fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.get(name).map(str::parse).transpose().map_err(|error| Problem::invalid(name, error))
    }

    pub fn number(&self, name: &str) -> Result<Option<u32>> {
        self.parse(name).map_err(|_| Problem::invalid(name, "must be a whole number, in digits alone"))
    }

    pub fn id(&self, name: &str) -> Result<Option<Uuid>> {
        self.parse(name).map_err(|_| Problem::invalid(name, "must be a whole id, of 36 characters"))
    }

    pub fn whole(&self, name: &str) -> Result<Option<Whole>> {
        Ok(self.number(name)?.map(Whole))
    }

    pub fn livemode(&self) -> Result<Option<bool>> {
        self.parse("livemode").map_err(|_| Problem::invalid("livemode", "must be true or false"))
    }

    pub fn json(&self, name: &str) -> Result<Option<Box<RawValue>>> {
        let parsed = self.owned(name).map(RawValue::from_string).transpose();
        let place = |error: serde_json::Error| match error.is_eof() {
            true => "it ends before every bracket and quote is closed".to_owned(),
            false => format!("look near character {} of line {}", error.column(), error.line()),
        };
        parsed.map_err(|error| Problem::invalid(name, format!("is not valid JSON: {}", place(error))))
    }

    /// A browser's date field has no zone, and the pages label it as UTC.
    pub fn time(&self, name: &str) -> Result<Option<Time>> {
        let read = |form| NaiveDateTime::parse_from_str(self.text(name), form).ok();
        match read("%Y-%m-%dT%H:%M").or_else(|| read("%Y-%m-%dT%H:%M:%S%.f")) {
            Some(time) => Ok(Some(Time(time.and_utc().timestamp_millis()))),
            None => self
                .parse(name)
                .map_err(|_| Problem::invalid(name, "must be a date and a time, such as 2030-01-31T09:00")),
        }
    }

    /// The value as a date field can show it.
    pub fn time_text(&self, name: &str) -> String {
        self.time(name).ok().flatten().map(date_field).unwrap_or_default()
    }
}

impl<N: Into<String>> FromIterator<(N, String)> for Fields {
    fn from_iter<I: IntoIterator<Item = (N, String)>>(pairs: I) -> Fields {
        Fields(pairs.into_iter().map(|(name, value)| (name.into(), value)).collect())
    }
}

pub fn date_field(time: Time) -> String {
    let form = if time.0 % 60_000 == 0 { "%Y-%m-%dT%H:%M" } else { "%Y-%m-%dT%H:%M:%S" };
    DateTime::from_timestamp_millis(time.0).unwrap_or_default().format(form).to_string()
}

/// Leaves out parameters with no value.
pub fn link<'a>(path: &str, query: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let pairs = query.into_iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    if query.is_empty() { path.to_owned() } else { format!("{path}?{query}") }
}
