//! The receiver's side: checks whatever in a request only the holder of a key could have made.

use http::HeaderMap;

use super::capture::Captures;
use super::definition::Provider;
use super::error::Failure;
use super::graph::{Id, Needs, Node};
use super::key_pair::read_public_key;
use super::reading::{Reading, Received, VerifyError, token_parts};
use super::scope::Scope;
use super::secret::SigningKey;
use super::signing::{Algorithm, Key, Signer};
use super::value::{MASK, Value};
use crate::base::json;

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

impl Provider {
    /// Checks the signature alone: a timestamp's age is not judged.
    pub fn verify(&self, headers: &HeaderMap, body: &str, key: &SigningKey) -> Result<Verification, VerifyError> {
        self.verify_received(Received { url: None, headers, body, secret: Some(key), values: &[], public_key: None })
    }

    /// Whether its requests carry anything that a stranger could not make.
    pub fn proves_sender(&self) -> bool {
        !self.plan.signatures.is_empty() || !self.exposed.is_empty()
    }

    /// As `verify`, for any protocol. The first signature must be there. Whatever else is made from a key or from the
    /// body must hold if it is there and can be made again, and at least one thing made from a key must.
    pub fn verify_received(&self, request: Received<'_>) -> Result<Verification, VerifyError> {
        let request = self.unfolded(request);
        let (plan, reading) = (&self.plan, self.read(request)?);
        let mut empty = Captures { graph: &plan.graph, found: Vec::new() };
        if plan.empty_body.is_some_and(|(template, _)| empty.take(template, Value::json_of(&reading.document))) {
            return Ok(Verification::EmptyTest);
        }
        let (scope, mut held) = (self.scope_of(request, &reading.document, &reading.captures.found), None);
        let sent = plan.sent_placeholders();
        for (id, signer) in plan.signatures.iter().filter_map(|id| Some((*id, plan.graph.signer(*id)?))) {
            let carries =
                |carrier: &Id| reading.captures.get(*carrier).is_some() && self.parts_of(*carrier).contains(&id);
            let checked = match (reading.captures.get(id), sent.iter().copied().find(carries)) {
                (Some(found), _) => self.check_signature(&scope, id, signer, &found.text(), request),
                (None, Some(carrier)) => self.make_again(carrier, request, &reading),
                (None, None) if held.is_none() => Err(Failure::Unknown(id)),
                (None, None) => continue,
            };
            match checked.map_err(|failure| self.why_unknown(failure, &reading))? {
                failed @ Verification::Signed { holds: false, .. } => return Ok(failed),
                verdict => drop(held.get_or_insert(verdict)),
            }
        }
        let mut unchecked = None;
        for id in sent.into_iter().filter(|id| self.is_worth_checking(*id, request)) {
            let is_keyed = plan.graph[id].needs.has(Needs::HIDDEN);
            match self.make_again(id, request, &reading) {
                Ok(failed @ Verification::Signed { holds: false, .. }) => return Ok(failed),
                Ok(verdict) if is_keyed => drop(held.get_or_insert(verdict)),
                // A value that is no secret, such as a shop's name, must not stand in for the secret's proof.
                Err(failure) if plan.signatures.is_empty() && plan.graph[id].needs.has(Needs::SECRET) => {
                    return Err(self.why_unknown(failure, &reading));
                }
                Err(failure) if is_keyed => drop(unchecked.get_or_insert(failure)),
                _ => {}
            }
        }
        match (held, unchecked) {
            (Some(verdict), _) => Ok(verdict),
            (None, Some(failure)) => Err(self.why_unknown(failure, &reading)),
            (None, None) if self.proves_sender() => Err(VerifyError::UnknownFact("values")),
            (None, None) => Ok(Verification::EmptyTest),
        }
    }

    /// What a node is made from, up to the body and the URL.
    fn parts_of(&self, id: Id) -> Vec<Id> {
        self.plan.graph.reached([id], |node| matches!(node, Node::Sent))
    }

    /// A token, a checksum or a ciphertext. A webhook's value counts only if the receiver has named it.
    fn is_worth_checking(&self, id: Id, request: Received<'_>) -> bool {
        let (graph, parts) = (&self.plan.graph, self.parts_of(id));
        let is_given = |part: &Id| match &graph[*part].node {
            Node::Setting(name, _) => request.values.iter().any(|(known, _)| known == name),
            _ => true,
        };
        let is_of_body = parts.iter().any(|part| [self.plan.body, self.plan.draft].contains(part));
        parts.iter().all(|part| graph.signer(*part).is_none())
            && (graph[id].needs.has(Needs::SECRET)
                || ((graph[id].needs.has(Needs::HIDDEN) || is_of_body) && parts.iter().all(is_given)))
    }

    /// Works a placeholder out from the rest of the request, and compares it with what stands there.
    fn make_again(&self, id: Id, request: Received<'_>, reading: &Reading<'_>) -> Result<Verification, Failure> {
        let graph = &self.plan.graph;
        let found = reading.captures.get(id).ok_or(Failure::Unknown(id))?;
        // Nothing that is made from a key may vouch for itself.
        let mut read = reading.captures.found.clone();
        read.retain(|(other, _)| *other != id && !graph[*other].needs.has(Needs::SECRET | Needs::SIGNATURE));
        let scope = self.scope_of(request, &reading.document, &read).signing_with(request.secret);
        let is_sealed_otherwise = self.parts_of(id).iter().any(|part| reading.undecryptable.contains(part));
        let holds = !is_sealed_otherwise && scope.real(id)?.text() == found.text();
        Ok(Verification::Signed {
            holds,
            signed_text: format!("none; the request carries `{}`", graph[id].source),
            expected: MASK.to_owned(),
            found: if holds { MASK } else { "another value" }.to_owned(),
        })
    }

    /// A status and body that count as success for this request.
    pub fn answer_to(&self, request: Received<'_>) -> (u16, String) {
        let ((status, usual), request) = (self.success_answer(), self.unfolded(request));
        let own = self.plan.answer.zip(self.read(request).ok()).and_then(|(answer, reading)| {
            let scope = self.scope_of(request, &reading.document, &reading.captures.found);
            scope.real(answer).ok().map(|answer| answer.text().into_owned())
        });
        (status, own.unwrap_or_else(|| usual.to_owned()))
    }

    pub(super) fn check_signature(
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
            (Node::Secret | Node::SecretKey | Node::Signature(_), None) => VerifyError::UnknownFact("secret"),
            (_, Some((_, error))) => error.clone(),
            (Node::Fact((name, _)), _) => VerifyError::UnknownFact(name),
            (Node::Setting(..), _) => VerifyError::UnknownFact("values"),
            (Node::RegisteredUrl, _) => VerifyError::UnknownFact("url"),
            (Node::KeyId(_), _) => VerifyError::UnknownFact("key_id"),
            (Node::PublicKey(_), _) => VerifyError::UnknownFact("public_key"),
            (Node::Data, _) => VerifyError::UnknownFact("data"),
            _ => VerifyError::MissingField(graph[*id].source.clone()),
        }
    }
}
