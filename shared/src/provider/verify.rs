//! The receiver's side: checks a request's signature by reading the provider's file backwards.

use std::borrow::Cow;

use http::HeaderMap;
use serde::de::IgnoredAny;
use url::form_urlencoded;

use super::capture::Captures;
use super::definition::Provider;
use super::error::{Failure, RenderError};
use super::file::{Encoding, Method};
use super::graph::{Id, Needs, Node};
use super::key_pair::read_public_key;
use super::scope::{Inputs, Scope, without_parameters};
use super::secret::SigningKey;
use super::signing::{Algorithm, Key, Signer};
use super::value::{MASK, Value};
use crate::base::{json, xml};

/// What a request's signature comes to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Verification {
    /// The protocol's unsigned test notification, or any request of a protocol that proves nothing.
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

/// A request, and what its receiver knows.
#[derive(Clone, Copy)]
pub struct Received<'a> {
    /// With the query.
    pub url: Option<&'a str>,
    pub headers: &'a HeaderMap,
    pub body: &'a str,
    pub secret: Option<&'a SigningKey>,
    pub values: &'a [(String, String)],
    /// In PEM.
    pub public_key: Option<&'a str>,
}

/// What was read from a request.
struct Reading<'a> {
    captures: Captures<'a>,
    document: String,
    /// The templates that could not be read, and why.
    unread: Vec<(Id, VerifyError)>,
}

impl Provider {
    /// The JSON that a body carries: the body itself, or what it encodes.
    pub fn document<'a>(&self, body: &'a str) -> Result<Cow<'a, str>, VerifyError> {
        let pairs = || form_urlencoded::parse(body.as_bytes());
        let document = match (&self.protocol.encoding, &self.protocol.form_field) {
            (Encoding::Json, _) => Cow::Borrowed(body),
            (Encoding::Text, _) => json::quote(body).into(),
            (Encoding::Xml, _) => {
                xml::read(body).map_err(|cause| VerifyError::NotJson(format!("nor is it XML, as {cause}")))?.into()
            }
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
        self.verify_received(Received { url: None, headers, body, secret: Some(key), values: &[], public_key: None })
    }

    /// As `verify`, for any protocol. The first signature must be there; a further one, and a token, must hold if so.
    pub fn verify_received(&self, request: Received<'_>) -> Result<Verification, VerifyError> {
        let request = self.unfolded(request);
        let (plan, reading) = (&self.plan, self.read(request)?);
        let mut empty = Captures { graph: &plan.graph, found: Vec::new() };
        if plan.empty_body.is_some_and(|(template, _)| empty.take(template, Value::json_of(&reading.document))) {
            return Ok(Verification::EmptyTest);
        }
        let scope = self.scope_of(request, &reading);
        let tokens = self
            .exposed
            .iter()
            .filter(|id| plan.graph[**id].needs.has(Needs::SECRET) && !plan.graph[**id].needs.has(Needs::DATA));
        let mut verdict = Verification::EmptyTest;
        for id in plan.signatures.iter().chain(tokens) {
            let checked = match (reading.captures.get(*id), plan.graph.signer(*id)) {
                (Some(found), Some(signer)) => self.check_signature(&scope, *id, signer, &found.text(), request),
                (Some(found), None) => scope.real(*id).map(|token| token_verdict(token.text() == found.text())),
                (None, _) if verdict == Verification::EmptyTest => Err(Failure::Unknown(*id)),
                (None, _) => continue,
            };
            match checked.map_err(|failure| self.why_unknown(failure, &reading))? {
                failed @ Verification::Signed { holds: false, .. } => return Ok(failed),
                held if verdict == Verification::EmptyTest => verdict = held,
                _ => {}
            }
        }
        Ok(verdict)
    }

    /// A status and body that count as success for this request.
    pub fn answer_to(&self, request: Received<'_>) -> (u16, String) {
        let ((status, usual), request) = (self.success_answer(), self.unfolded(request));
        let own = self.plan.answer.zip(self.read(request).ok()).and_then(|(answer, reading)| {
            self.scope_of(request, &reading).real(answer).ok().map(|answer| answer.text().into_owned())
        });
        (status, own.unwrap_or_else(|| usual.to_owned()))
    }

    /// A GET's form is its whole query, unless the caller has set it apart as the body.
    fn unfolded<'a>(&self, request: Received<'a>) -> Received<'a> {
        let is_folded = self.protocol.method == Method::Get && request.body.is_empty();
        let parts = request.url.filter(|_| is_folded).and_then(|url| url.split_once('?'));
        parts.map_or(request, |(url, body)| Received { url: Some(url), body, ..request })
    }

    /// Headers are read last and take precedence, as they do in receivers.
    fn read(&self, request: Received<'_>) -> Result<Reading<'_>, VerifyError> {
        let (plan, mut unread) = (&self.plan, Vec::new());
        let document = json::minify(&self.document(request.body)?, usize::MAX).unwrap_or_default();
        let mut captures = Captures { graph: &plan.graph, found: Vec::new() };
        captures.take(plan.template, Value::json_of(&document));
        for ((object, name), id) in &plan.inserts {
            let found = json::lookup(&document, object).and_then(|object| json::member(object, name));
            if !found.is_some_and(|found| captures.take(*id, Value::json_of(found))) {
                unread.push((*id, VerifyError::MissingField(name.clone())));
            }
        }
        let query = request.url.and_then(|url| url.split_once('?')).unwrap_or_default().1;
        for (name, id) in &plan.query {
            let found = form_urlencoded::parse(query.as_bytes()).find(|(own, _)| own == name);
            if !found.is_some_and(|(_, found)| captures.take(*id, Value::text_of(found))) {
                unread.push((*id, VerifyError::UnknownFact("url")));
            }
        }
        for (name, id) in &plan.headers {
            match request.headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes())) {
                Some(found) if captures.take(*id, Value::text_of(found.trim())) => {}
                Some(_) => unread.push((
                    *id,
                    VerifyError::HeaderForm { name: name.to_string(), form: plan.graph[*id].source.clone() },
                )),
                None => unread.push((*id, VerifyError::MissingHeader(name.to_string()))),
            }
        }
        for (id, signer) in plan.signatures.iter().filter_map(|id| Some((*id, plan.graph.signer(*id)?))) {
            if let Some((_, claims, _)) = captures.get(id).and_then(|token| token_parts(signer, &token.text())) {
                captures.take(plan.graph[id].inputs[0], Value::json_of(claims));
            }
        }
        Ok(Reading { captures, document, unread })
    }

    /// What is made from the body, the URL or a secret is worked out again, so that a changed body shows. The rest is
    /// taken as it was sent.
    fn scope_of<'a>(&'a self, request: Received<'a>, reading: &'a Reading<'_>) -> Scope<'a> {
        let (plan, read) = (&self.plan, &reading.captures.found[..]);
        let inputs = Inputs { values: request.values, secret: request.secret, read, ..Inputs::default() };
        let mut scope = Scope::new(&plan.graph, self.title(), inputs, request.body.len());
        for (id, value) in
            read.iter().filter(|(id, _)| !plan.graph[*id].needs.has(Needs::DATA | Needs::URL | Needs::HIDDEN))
        {
            scope.set(*id, value.clone(), true);
        }
        scope.set(plan.draft, Value::json_of(reading.document.clone()), true);
        scope.set(plan.body, Value::text_of(request.body.to_owned()), true);
        let url_node = plan.graph.0.iter().position(|entry| matches!(entry.node, Node::Sent) && entry.source == "url");
        if let Some((id, url)) = url_node.zip(request.url) {
            let is_signature = |name: &str| {
                plan.query.iter().any(|(own, id)| own == name && plan.graph[*id].needs.has(Needs::SIGNATURE))
            };
            scope.set(id, Value::text_of(without_parameters(url, is_signature)), true);
        }
        scope
    }

    fn check_signature(
        &self,
        scope: &Scope<'_>,
        id: Id,
        signer: &Signer,
        found: &str,
        request: Received<'_>,
    ) -> Result<Verification, Failure> {
        let inputs = &self.plan.graph[id].inputs;
        let (text, key) = (scope.real(inputs[0])?, inputs.get(1).map(|key| scope.real(*key)).transpose()?);
        let key = key.as_ref().map(Value::bytes).unwrap_or_default();
        let public_key = request.public_key.and_then(read_public_key);
        if signer.is_private() && public_key.is_none() {
            return Err(Failure::Unknown(id));
        }
        let is_signature_of = |text: &[u8], spelled: &str| match signer.algorithm {
            Algorithm::Private(scheme) => public_key
                .as_ref()
                .zip(signer.digest.decode(spelled))
                .is_some_and(|(key, raw)| scheme.verifies(key, text, &raw)),
            _ => signer.raw(text, Key::Shared(&key)).is_some_and(|raw| signer.digest.encode(&raw) == spelled),
        };
        let holds = |one: &str| match token_parts(signer, one) {
            Some((signed, claims, spelled)) => {
                json::same_value(&claims, &text.json()) && is_signature_of(signed.as_bytes(), &spelled)
            }
            None => {
                !signer.is_jwt
                    && one.strip_prefix(&signer.prefix).is_some_and(|spelled| is_signature_of(&text.bytes(), spelled))
            }
        };
        Ok(Verification::Signed {
            holds: signer
                .separator
                .as_ref()
                .map_or_else(|| holds(found), |separator| found.split(separator).any(holds)),
            signed_text: scope.shown(inputs[0])?.text().into_owned(),
            expected: signer
                .sign(&text.bytes(), Key::Shared(&key))
                .unwrap_or("any that the public key verifies".to_owned()),
            found: found.to_owned(),
        })
    }

    fn why_unknown(&self, failure: Failure, reading: &Reading<'_>) -> VerifyError {
        let (graph, Failure::Unknown(id)) = (&self.plan.graph, &failure) else {
            return self.as_render_error(failure).into();
        };
        let is_whole = |node: &Node| matches!(node, Node::Signature(_) | Node::Sent);
        let carrier = reading.unread.iter().rfind(|(template, _)| graph.reached([*template], is_whole).contains(id));
        match (&graph[*id].node, carrier) {
            (Node::Signature(_), _) if reading.captures.get(*id).is_some() => VerifyError::UnknownFact("public_key"),
            (Node::Secret | Node::SecretKey, None) => VerifyError::UnknownFact("secret"),
            (_, Some((_, error))) => error.clone(),
            (Node::Fact((name, _)), _) => VerifyError::UnknownFact(name),
            (Node::Setting(..), _) => VerifyError::UnknownFact("values"),
            (Node::RegisteredUrl, _) => VerifyError::UnknownFact("url"),
            (Node::KeyId(_), _) => VerifyError::UnknownFact("key_id"),
            (Node::Data, _) => VerifyError::UnknownFact("data"),
            _ => VerifyError::MissingField(graph[*id].source.clone()),
        }
    }
}

fn token_verdict(holds: bool) -> Verification {
    let found = if holds { MASK } else { "another token" }.to_owned();
    Verification::Signed {
        holds,
        signed_text: "nothing: the request carries a token".to_owned(),
        expected: MASK.to_owned(),
        found,
    }
}

/// What a JWT signs, its claims and its signature.
fn token_parts(signer: &Signer, token: &str) -> Option<(String, String, String)> {
    let (signed, signature) = token.strip_prefix(&signer.prefix).filter(|_| signer.is_jwt)?.rsplit_once('.')?;
    let claims = String::from_utf8(signer.digest.decode(signed.split('.').nth(1)?)?).ok()?;
    serde_json::from_str::<IgnoredAny>(&claims).ok()?;
    Some((signed.to_owned(), json::minify(&claims, usize::MAX).ok()?, signature.to_owned()))
}
