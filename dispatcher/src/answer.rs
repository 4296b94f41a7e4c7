//! What is kept of a receiver's answer.

use http::HeaderMap;
use indexmap::IndexMap;
use payhook_shared::mask::{self, MASK};

const HEADER_BYTES: usize = 4096;
const VALUE_LENGTH: usize = 512;

/// A header with one of these in its name may hold a credential.
const SENSITIVE: [&str; 7] = ["cookie", "authorization", "token", "secret", "session", "api-key", "apikey"];

/// What a request held that its answer may repeat.
#[derive(Clone, Copy)]
pub struct Hidden<'a> {
    pub of_webhook: &'a [String],
    pub of_request: &'a [String],
}

impl Hidden<'_> {
    pub fn mask(self, text: String, is_cut: bool) -> String {
        mask::credentials(text, self.of_webhook.iter().chain(self.of_request), is_cut)
    }
}

/// Those that fit. The values of a repeated name are joined by commas.
pub fn kept_headers(headers: &HeaderMap, hidden: Hidden<'_>) -> IndexMap<String, String> {
    let mut room = HEADER_BYTES;
    let kept = headers.keys().filter_map(|name| {
        let values = headers.get_all(name).iter().map(|value| {
            let value = String::from_utf8_lossy(value.as_bytes());
            match value.split_once('=') {
                Some((cookie, rest)) if name == "set-cookie" && !cookie.contains(';') && !rest.is_empty() => {
                    format!("{cookie}={MASK}")
                }
                _ if SENSITIVE.iter().any(|word| name.as_str().contains(word)) => MASK.to_owned(),
                _ => hidden.mask(value.into_owned(), false),
            }
        });
        let value: String = Vec::from_iter(values).join(", ").chars().take(VALUE_LENGTH).collect();
        room = room.checked_sub(name.as_str().len() + value.len())?;
        Some((name.to_string(), value))
    });
    kept.collect()
}
