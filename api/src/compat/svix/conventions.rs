//! What all of Svix's operations share: tokens, parameters, names and errors.

use std::fmt::Display;
use std::str::FromStr;

use actix_web::body::{BoxBody, MessageBody};
use actix_web::dev::{Payload, ServiceRequest, ServiceResponse};
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderValue};
use actix_web::middleware::Next;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest, HttpResponse};
use futures_util::future::LocalBoxFuture;
use indexmap::IndexMap;
use payhook_shared::input;
use payhook_shared::store::Answer;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::ops::access::sessions;
use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};
use crate::request::body::{self, Body};
use crate::request::{auth, idempotency, observe};

/// Ours, and Svix's name for it.
const FIELDS: [(&str, &str); 10] = [
    ("events", "eventTypes"),
    ("type", "eventType"),
    ("data", "payload"),
    ("externalId", "uid"),
    ("rateLimit", "throttleRate"),
    ("schema", "schemas"),
    ("merchantId", "app_id"),
    ("overlapSeconds", "gracePeriodSeconds"),
    ("expiresInSeconds", "expiry"),
    ("user", "sessionId"),
];

/// A request from the holder of a key, or of a portal link's token.
pub struct Call {
    pub app: Data<App>,
    pub caller: Caller,
    pub request: HttpRequest,
}

impl FromRequest for Call {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Call>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let request = request.clone();
        Box::pin(async move {
            let (app, token) = (
                request.app_data::<Data<App>>().cloned().ok_or_else(Problem::unavailable)?,
                auth::presented_key(&request)?,
            );
            let mut caller = match Caller::identify(&app, app.hash(&token)).await {
                Err(unknown) if unknown.status == 401 => sessions::holder_of_link(&app, &token)
                    .await
                    .map_err(|other| if other.status == 401 { unknown } else { other })?,
                caller => caller?,
            };
            caller.actor.request_id = observe::id_of(&request);
            caller.throttle(&app).map(|()| Call { app, caller, request })
        })
    }
}

impl Call {
    /// A part of the path, by its name in the route.
    pub fn path(&self, name: &str) -> String {
        path(&self.request, name)
    }

    pub fn query(&self) -> Query {
        Query::of(&self.request)
    }

    pub async fn json<T: DeserializeOwned>(&self, body: Body) -> Result<T> {
        body.json(&self.app, &self.caller).await
    }

    /// Answers a POST with what `work` makes of its body, once for each `idempotency-key`.
    pub async fn once<T: DeserializeOwned>(
        &self,
        body: Body,
        work: impl AsyncFnOnce(&Call, T) -> Result<Answer>,
    ) -> Result<HttpResponse> {
        let body = body.small_text(&self.app, &self.caller).await?;
        let text = if body.text.trim().is_empty() { "{}" } else { &body.text };
        let work = async |caller: &Caller| {
            work(
                &Call { app: self.app.clone(), caller: caller.clone(), request: self.request.clone() },
                body::parse(text)?,
            )
            .await
        };
        idempotency::respond(&self.app, &self.caller, &self.request, text, work).await
    }
}

pub fn path(request: &HttpRequest, name: &str) -> String {
    percent_encoding::percent_decode_str(request.match_info().query(name)).decode_utf8_lossy().into_owned()
}

pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn of(request: &HttpRequest) -> Query {
        let pairs = url::form_urlencoded::parse(request.query_string().as_bytes());
        Query(
            pairs
                .filter(|(_, value)| !value.is_empty())
                .map(|(name, value)| (name.into(), value.replace('\0', "\u{FFFD}")))
                .collect(),
        )
    }

    pub fn text(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(known, _)| known == name).map(|(_, value)| value.as_str())
    }

    pub fn parse<T: FromStr<Err: Display>>(&self, name: &str) -> Result<Option<T>> {
        self.text(name)
            .map(str::parse)
            .transpose()
            .map_err(|error| Problem::invalid(name, format!("cannot be read: {error}")))
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        let given = self.text(name).map(|text| {
            payhook_shared::text::boolean(text).ok_or_else(|| Problem::invalid(name, "must be true or false"))
        });
        given.unwrap_or(Ok(default))
    }

    /// SDKs join its items with commas, or repeat the name, with or without brackets.
    pub fn list(&self, name: &str) -> Vec<String> {
        let values = self.0.iter().filter(|(known, _)| known.split('[').next() == Some(name));
        values.flat_map(|(_, value)| value.split(',')).take(200).map(str::to_owned).collect()
    }

    /// A filter that is ignored would give the wrong list.
    pub fn refuse_filters(&self, start: &str) -> Result<()> {
        let given = self.0.iter().find(|(name, value)| name.starts_with(start) && value != "false");
        given.map_or(Ok(()), |(name, _)| Err(Problem::invalid(name, "is a filter that payhook does not have")))
    }
}

/// A `uid`, an `eventId` or the name of an event type.
pub fn check_name<'a>(field: &str, name: &'a str) -> Result<&'a str> {
    Ok(input::label(field, name, 256)?)
}

pub type Labels = IndexMap<String, String>;

pub fn labels_in(labels: Option<Labels>) -> Option<Box<RawValue>> {
    labels.filter(|labels| !labels.is_empty()).and_then(|labels| serde_json::value::to_raw_value(&labels).ok())
}

/// Svix's SDKs take only texts, so another value comes as its JSON.
pub fn labels_out(metadata: Option<&Map<String, Value>>) -> Labels {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    metadata.into_iter().flatten().map(|(name, value)| (name.clone(), text(value))).collect()
}

pub fn answer(status: StatusCode, body: &impl serde::Serialize) -> HttpResponse {
    HttpResponse::build(status).json(body)
}

pub fn ok(body: impl serde::Serialize) -> HttpResponse {
    answer(StatusCode::OK, &body)
}

pub fn no_content<T>(_: T) -> HttpResponse {
    HttpResponse::NoContent().finish()
}

fn error_body(problem: &Problem, request: &HttpRequest) -> Value {
    if problem.status != 422 {
        let code = match problem.status {
            401 => "authentication_failed",
            403 => "insufficient_access",
            _ => problem.code,
        };
        return json!({"code": code, "detail": problem.detail});
    }
    let ours = problem.field.as_deref().unwrap_or_default();
    let mut place: Vec<&str> = ours.split(['.', '[', ']']).filter(|part| !part.is_empty()).collect();
    let mut message = problem.detail.clone();
    if let Some((our, their)) = FIELDS.iter().find(|(our, _)| place.first() == Some(our)) {
        (place[0], message) = (their, message.replacen(&format!("`{our}"), &format!("`{their}"), 1));
    }
    place.insert(0, if Query::of(request).text(ours).is_some() { "query" } else { "body" });
    json!({"detail": [{"loc": place, "msg": message, "type": "value_error"}]})
}

pub async fn reword_errors(
    request: ServiceRequest,
    next: Next<impl MessageBody + 'static>,
) -> actix_web::Result<ServiceResponse<BoxBody>> {
    let mut response = next.call(request).await?.map_into_boxed_body();
    let problem = response.response().error().and_then(|error| error.as_error::<Problem>());
    let Some(body) = problem.map(|problem| error_body(problem, response.request())) else { return Ok(response) };
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
    Ok(response.map_body(|_, _| BoxBody::new(body.to_string())))
}
