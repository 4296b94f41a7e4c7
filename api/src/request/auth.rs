//! Finding a request's caller from its `Authorization` header.

use actix_web::dev::Payload;
use actix_web::http::header::AUTHORIZATION;
use actix_web::web::Data;
use actix_web::{FromRequest, HttpRequest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use futures_util::future::LocalBoxFuture;

use super::observe;
use crate::ops::{App, Caller};
use crate::problem::{Problem, Result};

/// The key in the `Authorization` header.
pub fn presented_key(request: &HttpRequest) -> Result<String> {
    let refusal = || {
        Problem::unauthorized("send a key as `Authorization: Bearer KEY`, or as the user name of Basic authentication")
    };
    let header = request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()).ok_or_else(refusal)?;
    let (scheme, credentials) = header.trim().split_once([' ', '\t']).ok_or_else(refusal)?;
    if scheme.eq_ignore_ascii_case("bearer") {
        return Ok(credentials.trim().to_owned());
    }
    let pair = STANDARD.decode(credentials.trim()).ok().filter(|_| scheme.eq_ignore_ascii_case("basic"));
    let pair = pair.and_then(|pair| String::from_utf8(pair).ok()).ok_or_else(refusal)?;
    // With the usual empty password, a key may hold colons of its own.
    let user = pair.strip_suffix(':').or_else(|| pair.split(':').next());
    Ok(user.unwrap_or_default().trim().to_owned())
}

impl FromRequest for Caller {
    type Error = Problem;
    type Future = LocalBoxFuture<'static, Result<Caller>>;

    fn from_request(request: &HttpRequest, _: &mut Payload) -> Self::Future {
        let (app, key) = (request.app_data::<Data<App>>().cloned(), presented_key(request));
        let request_id = observe::id_of(request);
        Box::pin(async move {
            let app = app.ok_or_else(Problem::unavailable)?;
            let mut caller = Caller::identify(&app, app.hash(&key?)).await?;
            caller.actor.request_id = request_id;
            caller.throttle(&app).map(|()| caller)
        })
    }
}
