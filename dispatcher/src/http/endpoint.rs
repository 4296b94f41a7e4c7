//! A URL with its origin, worked out once for each webhook.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::HeaderValue;
use http::header::InvalidHeaderValue;
use percent_encoding::percent_decode_str;
use url::Url;

pub struct Endpoint {
    pub url: Url,
    /// Endpoints with the same one share connections.
    pub origin: Arc<str>,
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Endpoint, url::ParseError> {
        let url = Url::parse(text)?;
        Ok(Endpoint { origin: url.origin().ascii_serialization().into(), url })
    }
}

/// The header's value for a user and password as they stand in a URL.
pub fn basic_credentials(user: &str, password: &str) -> Result<HeaderValue, InvalidHeaderValue> {
    let pair: Vec<u8> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair)))?;
    value.set_sensitive(true);
    Ok(value)
}
