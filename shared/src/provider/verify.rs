//! The receiver's side: checks a request's signature by reading the provider's file backwards.

use std::borrow::Cow;

use http::HeaderMap;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use serde::de::IgnoredAny;
use url::form_urlencoded;

use super::file::Encoding;
use super::template::{BodyTemplate, Template, Variable};
use super::{Provider, RenderError, SigningKey};
use crate::base::json;

/// What a request's signature comes to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verification {
    /// The protocol's unsigned test notification.
    EmptyTest,
    Signed {
        holds: bool,
        /// With the secret masked.
        signed_text: String,
        expected: String,
        found: String,
    },
}

/// Why a request's signature cannot even be compared.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum VerifyError {
    #[error("the request has no {0} header")]
    MissingHeader(String),
    #[error("the {name} header does not have the form `{form}`")]
    HeaderForm { name: String, form: String },
    #[error("the body has no field `{0}`")]
    MissingField(String),
    #[error("the body does not hold JSON: {0}")]
    NotJson(String),
    #[error("`{0}` is signed, but the request does not carry it")]
    UnknownFact(&'static str),
    #[error(transparent)]
    Unsignable(#[from] RenderError),
}

type Facts = Vec<(Variable, String)>;

impl Provider {
    /// The JSON that a body carries: the body itself, or what its form encodes.
    pub fn document<'a>(&self, body: &'a str) -> Result<Cow<'a, str>, VerifyError> {
        let pairs = || form_urlencoded::parse(body.as_bytes());
        let document = match (&self.protocol.encoding, &self.protocol.form_field) {
            (Encoding::Json, _) => Cow::Borrowed(body),
            (Encoding::Form, Some(field)) => {
                pairs().find(|(name, _)| name == field).ok_or_else(|| VerifyError::MissingField(field.clone()))?.1
            }
            (Encoding::Form, None) => {
                let member = |name: &str, value: &str| format!("{}:{}", json::quote(name), json::quote(value));
                format!("{{{}}}", pairs().map(|(name, value)| member(&name, &value)).collect::<Vec<_>>().join(","))
                    .into()
            }
        };
        serde_json::from_str::<IgnoredAny>(&document).map_err(|error| VerifyError::NotJson(error.to_string()))?;
        Ok(document)
    }

    /// Checks the signature alone: a timestamp's age is not judged.
    pub fn verify(&self, headers: &HeaderMap, body: &str, key: &SigningKey) -> Result<Verification, VerifyError> {
        let rule = &self.protocol.signature;
        let document = self.document(body)?;
        let document = json::minify(&document, usize::MAX).unwrap_or_default();
        let mut facts = Facts::new();
        if self.protocol.test.empty_body.as_ref().is_some_and(|empty| read_body(empty, &document, &mut Facts::new())) {
            return Ok(Verification::EmptyTest);
        }
        read_body(&self.protocol.body, &document, &mut facts);
        self.read_headers(headers, &mut facts)?;
        // Headers were read last and take precedence, as they do in receivers.
        let fact = |wanted: Variable| facts.iter().rfind(|(variable, _)| *variable == wanted).map(|(_, value)| value);

        let found = match &rule.field {
            Some(field) => json::member(&document, field)
                .map(|value| json::plain_text(value).into_owned())
                .ok_or_else(|| VerifyError::MissingField(field.clone()))?,
            None => fact(Variable::Signature).cloned().unwrap_or_default(),
        };
        let mut unknown = None;
        let text = self.signed_text(&document, body, |variable, out| match fact(variable) {
            Some(value) => out.push_str(value),
            None => unknown = Some(variable),
        })?;
        if let Some(variable) = unknown {
            return Err(VerifyError::UnknownFact(variable.name()));
        }
        let expected = self.sign(&text, key);
        let holds = match &rule.separator {
            Some(separator) => found.split(separator).any(|signature| signature == expected),
            None => found == expected,
        };
        Ok(Verification::Signed { holds, signed_text: text.masked, expected, found })
    }

    /// Reads the headers that the check depends on.
    fn read_headers(&self, headers: &HeaderMap, facts: &mut Facts) -> Result<(), VerifyError> {
        let signed = &self.protocol.signature.text.0;
        for (name, template) in &self.headers {
            let needed: Vec<Variable> =
                template.variables().filter(|used| *used == Variable::Signature || signed.uses(*used)).collect();
            if needed.is_empty() {
                continue;
            }
            let Some(value) = headers.get(name) else {
                if needed.iter().all(|wanted| facts.iter().any(|(known, _)| known == wanted)) {
                    continue;
                }
                return Err(VerifyError::MissingHeader(name.to_string()));
            };
            let captured = template.capture(String::from_utf8_lossy(value.as_bytes()).trim());
            facts.extend(
                captured
                    .ok_or_else(|| VerifyError::HeaderForm { name: name.to_string(), form: template.to_string() })?,
            );
        }
        Ok(())
    }
}

/// Collects what stands where the template has placeholders. True if the rest of the document fits it too.
fn read_body(template: &BodyTemplate, document: &str, facts: &mut Facts) -> bool {
    let pattern = template.pattern();
    let mut pending = vec![(pattern.as_str(), Some(document))];
    let mut fits = true;
    while let Some((pattern, found)) = pending.pop() {
        let Some(found) = found else {
            fits = false;
            continue;
        };
        if pattern.starts_with('{') {
            pending.extend(
                json::members(pattern).map(|(key, inner)| (inner, json::member(found, &json::plain_text(key)))),
            );
        } else if pattern.starts_with('[') {
            pending.extend(json::elements(pattern).zip(json::elements(found).map(Some)));
        } else {
            let leaf = Template::body(&json::plain_text(pattern)).ok();
            let captured = leaf.and_then(|leaf| leaf.capture(&json::plain_text(found)));
            fits &= captured.is_some();
            let captured = captured.into_iter().flatten().filter(|(variable, _)| *variable != Variable::Data);
            facts.extend(captured.map(|(variable, text)| (variable, utf8_percent_encode(&text, CONTROLS).to_string())));
        }
    }
    fits
}
