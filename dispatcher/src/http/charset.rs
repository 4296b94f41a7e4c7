//! Answers that are not in UTF-8.

use encoding_rs::{Encoding, UTF_8};
use http::HeaderMap;
use http::header::CONTENT_TYPE;

/// The text of a body in the charset that its headers name. `None` if it reads as UTF-8, which many servers send
/// under another name.
pub fn decode(headers: &HeaderMap, body: &[u8]) -> Option<String> {
    const ESCAPE: u8 = 0x1B;
    let is_utf8 =
        str::from_utf8(body).map_or_else(|error| error.error_len().is_none() && error.valid_up_to() > 8, |_| true);
    if is_utf8 && !body.contains(&0) && !body.contains(&ESCAPE) {
        return None;
    }
    let kind = headers.get(CONTENT_TYPE)?.to_str().ok()?.to_ascii_lowercase();
    let label = kind.split_once("charset=")?.1.split(';').next()?.trim_matches(['"', '\'', ' ']);
    let encoding = Encoding::for_label_no_replacement(label.as_bytes()).filter(|encoding| *encoding != UTF_8)?;
    Some(encoding.decode(body).0.into_owned())
}
