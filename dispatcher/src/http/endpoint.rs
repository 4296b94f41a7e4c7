//! A URL in the forms that a request needs, worked out once for each webhook.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::InvalidHeaderValue;
use http::{HeaderValue, Uri};
use percent_encoding::percent_decode_str;
use url::{Position, Url};

pub struct Endpoint {
    pub url: Url,
    /// Endpoints with the same one share connections.
    pub origin: Arc<str>,
    pub(super) absolute: Uri,
    pub(super) path: Uri,
    pub(super) host: HeaderValue,
}

impl Endpoint {
    pub fn parse(text: &str) -> Result<Endpoint, Box<dyn std::error::Error>> {
        let url = Url::parse(text)?;
        let (host, path) =
            (&url[Position::BeforeHost..Position::AfterPort], &url[Position::BeforePath..Position::AfterQuery]);
        let origin = format!("{}://{host}", url.scheme());
        Ok(Endpoint {
            absolute: format!("{origin}{path}").parse()?,
            path: path.parse()?,
            host: host.parse()?,
            origin: origin.into(),
            url,
        })
    }
}

/// The header's value for a user and password as they stand in a URL.
pub fn basic_credentials(user: &str, password: &str) -> Result<HeaderValue, InvalidHeaderValue> {
    let pair: Vec<u8> = percent_decode_str(user).chain(*b":").chain(percent_decode_str(password)).collect();
    let mut value = HeaderValue::try_from(format!("Basic {}", STANDARD.encode(pair)))?;
    value.set_sensitive(true);
    Ok(value)
}
