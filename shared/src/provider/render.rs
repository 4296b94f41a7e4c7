//! Turns an event into a signed request.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue};
use url::form_urlencoded;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::fields;
use super::file::{DataForm, Encoding};
use super::signing::SignedText;
use super::template::{Part, Template, Variable};
use super::{Message, Provider, RenderError, SigningKey};
use crate::base::json;

/// A request, less its URL.
#[derive(Debug, Clone)]
pub struct Rendered {
    /// With `Content-Type`, `User-Agent` and `Webhook-Id`; without `Content-Length`.
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub body: String,
    /// What `rebuild` needs: the signature if it stands in the body, else nothing.
    pub signature: String,
    /// A hash of the body and the masked signed text.
    pub fingerprint: i64,
    /// False for an empty test that the protocol leaves unsigned.
    pub signed: bool,
}

/// What an attempt sent, if its fingerprint equals the stored one.
#[derive(Debug, Clone)]
pub struct Rebuilt {
    pub body: String,
    /// With the secret masked. `None` for a request that is not signed.
    pub signed_text: Option<String>,
    pub fingerprint: i64,
}

/// A request that lacks only its signature.
struct Draft {
    /// JSON if the signature goes into it, else already encoded.
    body: String,
    signed_text: Option<SignedText>,
}

impl Provider {
    /// `previous` is the old key while a rotation overlaps: both sign if the protocol has room, else the old one alone.
    pub fn render(
        &self,
        message: &Message<'_>,
        current: &SigningKey,
        previous: Option<&SigningKey>,
    ) -> Result<Rendered, RenderError> {
        self.render_rotating(message, current, previous.as_slice())
    }

    /// As `render`, with every old key whose overlap lasts, oldest first. If there is room for one, that one signs.
    pub fn render_rotating(
        &self,
        message: &Message<'_>,
        current: &SigningKey,
        old: &[&SigningKey],
    ) -> Result<Rendered, RenderError> {
        let draft = self.draft(message)?;
        let (rule, signed) = (&self.protocol.signature, draft.signed_text.is_some());
        let mut signature = match (&draft.signed_text, &rule.separator) {
            (None, _) => String::new(),
            (Some(text), Some(between)) if !old.is_empty() => {
                let keys = [current].into_iter().chain(old.iter().rev().copied());
                keys.map(|key| self.sign(text, key)).collect::<Vec<_>>().join(between)
            }
            (Some(text), _) => self.sign(text, old.first().unwrap_or(&current)),
        };
        let headers = self
            .headers
            .iter()
            .map(|(name, template)| Ok((name.clone(), header_value(name, template, message, &signature)?)))
            .collect::<Result<_, _>>()?;
        let Rebuilt { body, fingerprint, .. } = self.finish(draft, &signature);
        if rule.field.is_none() {
            signature.clear();
        }
        Ok(Rendered { headers, body, signature, fingerprint, signed })
    }

    /// The body and signed text of an earlier attempt, from its stored signature and with no key.
    pub fn rebuild(&self, message: &Message<'_>, signature: &str) -> Result<Rebuilt, RenderError> {
        Ok(self.finish(self.draft(message)?, signature))
    }

    pub(super) fn sign(&self, text: &SignedText, key: &SigningKey) -> String {
        let rule = &self.protocol.signature;
        [rule.prefix.as_str(), &rule.digest.encode(&rule.algorithm.digest(text, key))].concat()
    }

    fn draft(&self, message: &Message<'_>) -> Result<Draft, RenderError> {
        let protocol = &self.protocol;
        if let Some(empty_body) = protocol.test.empty_body.as_ref().filter(|_| message.test && message.data == "{}") {
            return Ok(Draft { body: empty_body.render(message, message.data), signed_text: None });
        }
        let data = match protocol.data {
            DataForm::AsPublished => Cow::Borrowed(message.data),
            DataForm::Javascript => json::javascript_form(message.data),
        };
        let mut document = protocol.body.render(message, &data);
        if let Some(listed) = &protocol.signature.listed_fields {
            listed.announce(&mut document);
        }
        let encoded = if protocol.signature.field.is_none() { self.form_body(&document) } else { None };
        let body = encoded.as_deref().unwrap_or(&document);
        let signed_text = self.signed_text(&document, body, |variable, out| variable.push_text(out, message))?;
        Ok(Draft { body: encoded.unwrap_or(document), signed_text: Some(signed_text) })
    }

    /// `document` is the body as JSON, and `body` as it is sent. `push_fact` writes the id, the time and the like.
    pub(super) fn signed_text(
        &self,
        document: &str,
        body: &str,
        mut push_fact: impl FnMut(Variable, &mut String),
    ) -> Result<SignedText, RenderError> {
        let rule = &self.protocol.signature;
        let mut text = SignedText::default();
        text.masked.reserve(body.len() + 64);
        for part in &rule.text.0.parts {
            let out = &mut text.masked;
            match part {
                Part::Literal(literal) => out.push_str(literal),
                Part::Value(Variable::Body) => out.push_str(body),
                Part::Value(Variable::Secret) => text.push_secret(),
                Part::Value(Variable::SortedFields) => fields::push_sorted(out, document, rule.field.as_deref()),
                Part::Value(Variable::ListedFields) => {
                    if let Some(listed) = &rule.listed_fields {
                        listed.push_values(out, document, self.title())?;
                    }
                }
                Part::Value(fact) => push_fact(*fact, out),
            }
        }
        Ok(text)
    }

    fn finish(&self, Draft { mut body, signed_text }: Draft, signature: &str) -> Rebuilt {
        if let Some(field) = &self.protocol.signature.field {
            if signed_text.is_some() {
                json::set_member(&mut body, "", field, &json::quote(signature));
            }
            body = self.form_body(&body).unwrap_or(body);
        }
        let signed_text = signed_text.map(|text| text.masked);
        let hash = xxh3_64_with_seed(signed_text.as_deref().unwrap_or_default().as_bytes(), xxh3_64(body.as_bytes()));
        Rebuilt { body, signed_text, fingerprint: hash.cast_signed() }
    }

    /// The document as a form, if the protocol sends one.
    fn form_body(&self, document: &str) -> Option<String> {
        if self.protocol.encoding != Encoding::Form {
            return None;
        }
        let mut form = form_urlencoded::Serializer::new(String::with_capacity(2 * document.len()));
        match &self.protocol.form_field {
            Some(field) => form.append_pair(field, document),
            None => form.extend_pairs(
                json::members(document)
                    .filter(|(_, value)| *value != "null")
                    .map(|(key, value)| (json::plain_text(key), json::plain_text(value))),
            ),
        };
        Some(form.finish())
    }
}

fn header_value(
    name: &HeaderName,
    template: &Template,
    message: &Message<'_>,
    signature: &str,
) -> Result<HeaderValue, RenderError> {
    let mut value = String::with_capacity(96);
    for part in &template.parts {
        match part {
            Part::Literal(literal) => value.push_str(literal),
            Part::Value(Variable::Signature) => value.push_str(signature),
            Part::Value(fact) => fact.push_text(&mut value, message),
        }
    }
    HeaderValue::try_from(value).map_err(|_| RenderError::Header(name.to_string()))
}
