//! Checks a request, and words the outcome for a terminal.

use http::HeaderMap;
use payhook_shared::provider::{Provider, SigningKey, Verification, VerifyError};

pub struct Report(Result<Verification, VerifyError>);

impl Report {
    pub fn of(provider: &Provider, key: &SigningKey, headers: &HeaderMap, body: &str) -> Self {
        Self(provider.verify(headers, body, key))
    }

    /// Whether a receiver should take the request.
    pub fn holds(&self) -> bool {
        matches!(self.0, Ok(Verification::EmptyTest | Verification::Signed { holds: true, .. }))
    }

    pub fn verdict(&self) -> String {
        match &self.0 {
            Ok(Verification::EmptyTest) => "an empty test notification, which is not signed".to_owned(),
            Ok(Verification::Signed { holds: true, .. }) => "the signature holds".to_owned(),
            Ok(Verification::Signed { holds: false, .. }) => "the signature does NOT hold".to_owned(),
            Err(error) => format!("the signature does NOT hold: {}", printable(&error.to_string())),
        }
    }

    /// Lines that show how the verdict came about.
    pub fn working(&self) -> String {
        let Ok(Verification::Signed { signed_text, expected, found, .. }) = &self.0 else { return String::new() };
        let (signed_text, found) = (printable(signed_text), printable(found));
        format!("signed text: {signed_text}\nexpected:    {expected}\nfound:       {found}\n")
    }
}

/// Spells out control characters, so that a sender cannot steer the terminal or forge a line.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
