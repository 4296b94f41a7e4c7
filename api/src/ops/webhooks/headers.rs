//! A webhook's own headers, and the credentials in its URL, which become one.

use actix_web::http::header::HeaderName;
use indexmap::IndexMap;
use payhook_shared::provider::Provider;
use payhook_shared::webhook::{MASK, Settings};
use url::Url;

use crate::problem::{Problem, Result};

const MOST_HEADERS: usize = 32;
const HEADER_BYTES: usize = 16 << 10;

/// These frame or route the request.
const TRANSPORT_HEADERS: [&str; 14] = [
    "accept-encoding",
    "connection",
    "content-encoding",
    "content-length",
    "expect",
    "host",
    "http2-settings",
    "keep-alive",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];

/// Moves the URL's credentials among the secrets.
pub fn set_url(settings: &mut Settings, mut url: Url) -> Result<()> {
    let (user, password) = (url.username().to_owned(), url.password().unwrap_or_default().to_owned());
    if user == MASK && password.is_empty() {
        if settings.secrets.credentials.is_none()
            || !Url::parse(&settings.url).is_ok_and(|old| old.origin() == url.origin())
        {
            return Err(Problem::invalid(
                "url",
                "has masked credentials; give them in full, as they are kept only for the same host",
            ));
        }
    } else if percent_encoding::percent_decode_str(&format!("{user}{password}")).any(|byte| byte.is_ascii_control()) {
        return Err(Problem::invalid("url", "has a line break or another control character in its credentials"));
    } else {
        settings.secrets.credentials =
            Some((user, password)).filter(|(user, password)| !user.is_empty() || !password.is_empty());
    }
    url.set_username("").and_then(|()| url.set_password(None)).map_err(|()| Problem::invalid("url", "has no host"))?;
    settings.url = url.into();
    Ok(())
}

/// Puts the text in place of the tidied URL, unless it has parts that are not sent or could be read in two ways.
pub fn keep_as_typed(settings: &mut Settings, text: &str) {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_graphic() && !b"@#\\".contains(&byte));
    let start = settings.url.split_inclusive("//").next().unwrap_or_default();
    if is_plain && text.strip_prefix(start).is_some_and(|rest| !rest.starts_with('/')) {
        text.clone_into(&mut settings.url);
    }
}

/// Whether the URL is now on another origin.
pub fn has_moved(before: &Settings, after: &Settings) -> bool {
    let origin = |settings: &Settings| Url::parse(&settings.url).ok().map(|url| url.origin());
    origin(before).is_some_and(|before| Some(before) != origin(after))
}

pub fn set_headers(settings: &mut Settings, given: IndexMap<String, String>, has_moved: bool) -> Result<()> {
    if given.len() > MOST_HEADERS
        || given.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>() > HEADER_BYTES
    {
        return Err(Problem::invalid(
            "headers",
            format!("may hold at most {MOST_HEADERS} headers and {HEADER_BYTES} bytes"),
        ));
    }
    let value_of = |headers: &[(String, String)], name: &str| {
        headers.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|(_, value)| value.clone())
    };
    let mut headers = Vec::new();
    for (name, value) in &given {
        let (name, value) = (name.trim_matches(' '), value.trim_matches([' ', '\t']));
        let wrong = |reason: &str| Problem::invalid(&format!("headers.{}", name.escape_debug()), reason);
        if HeaderName::try_from(name).is_err() {
            return Err(wrong(
                "is not a header name: it may hold letters, digits and hyphens, and no space or line break",
            ));
        } else if !value.bytes().all(|byte| byte == b'\t' || (b' '..=b'~').contains(&byte)) {
            return Err(wrong("holds a line break or another character that is not printable ASCII"));
        } else if value_of(&headers, name).is_some() {
            return Err(wrong("is given twice"));
        } else if value.contains(MASK) && value != MASK {
            return Err(wrong("is partly masked; give it in full"));
        } else if value == MASK && has_moved {
            return Err(wrong("is masked; give it in full, as a value is kept only for the same host"));
        }
        let value = if value == MASK { value_of(&settings.secrets.headers, name) } else { Some(value.to_owned()) };
        headers.push((
            name.to_owned(),
            value.ok_or_else(|| wrong("is masked, and has no value to keep; give it in full"))?,
        ));
    }
    settings.secrets.headers = headers;
    Ok(())
}

pub fn check_overrides(settings: &Settings, provider: &Provider, before: &Settings) -> Result<()> {
    let has_credentials = settings.secrets.credentials.is_some();
    if has_credentials && provider.sets_header("authorization") {
        return Err(Problem::invalid(
            "url",
            "has credentials, which would override the provider's Authorization header",
        ));
    }
    // One that the provider has come to set since it was stored may stay.
    let is_stored =
        |header: &&(String, String)| before.provider == settings.provider && before.secrets.headers.contains(header);
    for (name, _) in
        settings.secrets.headers.iter().filter(|header| !(is_stored(header) && provider.sets_header(&header.0)))
    {
        let owner = match name.to_ascii_lowercase().as_str() {
            "user-agent" if provider.sets_unsigned_header("user-agent") => continue,
            name if provider.sets_header(name) => "the provider's own header",
            "webhook-livemode" => "the header that marks test events",
            "webhook-on-behalf-of" if settings.include_children => "the header that marks a child's events",
            name if TRANSPORT_HEADERS.contains(&name) => "a header of the transport",
            "authorization" if has_credentials => "the credentials in the URL",
            _ => continue,
        };
        return Err(Problem::invalid(&format!("headers.{name}"), format!("would override {owner}")));
    }
    Ok(())
}
