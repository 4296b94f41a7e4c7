//! A request as its receiver has it, read by the provider's file backwards.

use std::borrow::Cow;

use http::HeaderMap;
use serde::de::IgnoredAny;
use url::form_urlencoded;

use super::capture::Captures;
use super::ciphers::{Cipher, Keying};
use super::definition::Provider;
use super::error::RenderError;
use super::file::{Encoding, Method};
use super::graph::{Id, Needs, Node};
use super::scope::{Inputs, Scope, without_parameters};
use super::secret::SigningKey;
use super::signing::Signer;
use super::value::Value;
use crate::base::{json, xml};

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
pub(super) struct Reading<'a> {
    pub captures: Captures<'a>,
    pub document: String,
    /// The templates that could not be read, and why.
    pub unread: Vec<(Id, VerifyError)>,
    /// What the receiver's key does not open.
    pub undecryptable: Vec<Id>,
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

    /// A GET's form is its whole query, unless the caller has set it apart as the body.
    pub(super) fn unfolded<'a>(&self, request: Received<'a>) -> Received<'a> {
        let is_folded = self.protocol.method == Method::Get && request.body.is_empty();
        let parts = request.url.filter(|_| is_folded).and_then(|url| url.split_once('?'));
        parts.map_or(request, |(url, body)| Received { url: Some(url), body, ..request })
    }

    /// Headers are read last and take precedence, as they do in receivers.
    pub(super) fn read(&self, request: Received<'_>) -> Result<Reading<'_>, VerifyError> {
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
        let mut reading = Reading { captures, document, unread, undecryptable: Vec::new() };
        self.decrypt(request, &mut reading);
        Ok(reading)
    }

    /// Reads on inside what is encrypted, where the receiver has the key. The outermost is the latest node.
    fn decrypt(&self, request: Received<'_>, reading: &mut Reading<'_>) {
        for (id, entry) in self.plan.graph.0.iter().enumerate().rev() {
            let Node::Call(function) = entry.node else { continue };
            let Some((cipher, sealed)) = Cipher::named(function.name).zip(reading.captures.get(id)) else { continue };
            let scope = self.scope_of(request, &reading.document, &reading.captures.found);
            if scope.real(entry.inputs[0]).is_ok() {
                continue;
            }
            let given = entry.inputs[1..].iter().map(|id| scope.real(*id).map(|value| value.bytes().into_owned()));
            let Ok(given) = given.collect::<Result<Vec<_>, _>>() else { continue };
            let keying = Keying { key: &given[0], iv: &given[1], associated: given.get(2).map_or(&[], Vec::as_slice) };
            let plain = cipher.open(keying, sealed.bytes().into_owned());
            if !plain.is_some_and(|plain| reading.captures.take_bytes(entry.inputs[0], plain)) {
                reading.undecryptable.push(id);
            }
        }
    }

    /// What is made from the body, the URL or a secret is worked out again, so that a changed body shows. The rest is
    /// taken as it was sent.
    pub(super) fn scope_of<'a>(
        &'a self,
        request: Received<'a>,
        document: &str,
        read: &'a [(Id, Value<'static>)],
    ) -> Scope<'a> {
        let plan = &self.plan;
        let inputs = Inputs { values: request.values, secret: request.secret, read, ..Inputs::default() };
        let mut scope = Scope::new(&plan.graph, self.title(), inputs, request.body.len());
        for (id, value) in
            read.iter().filter(|(id, _)| !plan.graph[*id].needs.has(Needs::DATA | Needs::URL | Needs::HIDDEN))
        {
            scope.set(*id, value.clone(), true);
        }
        scope.set(plan.draft, Value::json_of(document.to_owned()), true);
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
}

/// What a JWT signs, its claims and its signature.
pub(super) fn token_parts(signer: &Signer, token: &str) -> Option<(String, String, String)> {
    let (signed, signature) = token.strip_prefix(&signer.prefix).filter(|_| signer.is_jwt)?.rsplit_once('.')?;
    let claims = String::from_utf8(signer.digest.decode(signed.split('.').nth(1)?)?).ok()?;
    serde_json::from_str::<IgnoredAny>(&claims).ok()?;
    Some((signed.to_owned(), json::minify(&claims, usize::MAX).ok()?, signature.to_owned()))
}
