//! Checks a request, and words the outcome for a terminal.

use std::sync::Arc;

use anyhow::Result;
use http::{HeaderMap, Method, header};
use payhook_shared::provider::{Provider, Received, SigningKey, Verification, VerifyError};

use super::{Knowledge, read_text};

/// A receiver's side of one webhook.
pub struct Checker {
    pub provider: Arc<Provider>,
    secret: Option<SigningKey>,
    public_key: Option<String>,
    knowledge: Knowledge,
}

impl Checker {
    pub(super) fn new(provider: Arc<Provider>, secret: Option<&str>, knowledge: Knowledge) -> Result<Checker> {
        let secret = secret.map(|secret| provider.signing_key(secret)).transpose()?;
        Ok(Checker {
            public_key: knowledge.public_key.as_deref().map(read_text).transpose()?,
            provider,
            secret,
            knowledge,
        })
    }

    /// What a GET has added to the query of `--url`.
    fn form_of_get<'a>(&self, target: Option<&'a str>) -> Option<&'a str> {
        let registered = self.knowledge.url.as_deref().filter(|_| self.provider.method() == Method::GET)?;
        let (own, (_, query)) = (registered.split_once('?').unwrap_or_default().1, target?.split_once('?')?);
        Some(query.strip_prefix(own).and_then(|rest| rest.strip_prefix('&')).unwrap_or(query))
    }

    /// `target` is from the request line: a whole URL, or a path whose scheme has to be guessed.
    pub fn check(&self, target: Option<&str>, headers: &HeaderMap, body: &str) -> Report {
        let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or_default();
        let [secure, plain] = ["https", "http"].map(|scheme| match self.knowledge.url.as_deref().or(target) {
            Some(path) if path.starts_with('/') => Some(format!("{scheme}://{host}{path}")),
            whole => whole.map(str::to_owned),
        });
        let body = self.form_of_get(target).unwrap_or(body);
        let check = |url: &Option<String>| {
            let (secret, public_key) = (self.secret.as_ref(), self.public_key.as_deref());
            let request =
                Received { url: url.as_deref(), headers, body, secret, values: &self.knowledge.values, public_key };
            Report(self.provider.verify_received(request), self.provider.answer_to(request))
        };
        Some(check(&plain)).filter(Report::holds).unwrap_or_else(|| check(&secure))
    }
}

/// With the answer that counts as success.
pub struct Report(Result<Verification, VerifyError>, pub (u16, String));

impl Report {
    /// Whether a receiver should take the request.
    pub fn holds(&self) -> bool {
        matches!(self.0, Ok(Verification::EmptyTest | Verification::Signed { holds: true, .. }))
    }

    pub fn verdict(&self) -> String {
        match &self.0 {
            Ok(Verification::EmptyTest) => {
                "an empty test notification or a protocol with no signature, which is not signed".to_owned()
            }
            Ok(Verification::Signed { holds: true, .. }) => "the signature holds".to_owned(),
            Ok(Verification::Signed { holds: false, .. }) => "the signature does NOT hold".to_owned(),
            Err(VerifyError::UnknownFact(name @ ("secret" | "public_key" | "url" | "values"))) => {
                format!("the signature cannot be checked; give --{}", name.trim_end_matches('s').replace('_', "-"))
            }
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
