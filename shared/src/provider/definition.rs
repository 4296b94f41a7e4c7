//! A provider, and what its file says of it.

use secrecy::SecretString;

use super::file::{Method, Protocol, ValueRule};
use super::graph::{Id, Needs, Node, Plan};
use super::key_pair::KeyAlgorithm;
use super::secret::{SecretError, SigningKey};
use super::signing::Algorithm;

/// One protocol: body, encoding, signature, what counts as success, timeout and retry schedule.
#[derive(Debug)]
pub struct Provider {
    pub(super) name: String,
    pub(super) protocol: Protocol,
    pub(super) plan: Plan,
    /// The placeholders that put into the request what is made from a secret, other than a signature.
    pub(super) exposed: Vec<Id>,
    pub(super) warnings: Vec<String>,
    pub(super) usual_answer: String,
    /// What a built-in provider adds to.
    pub(super) base: Option<Box<Provider>>,
    /// Its file, and then those that it extends.
    pub(crate) sources: Vec<String>,
}

impl Provider {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn description(&self) -> &str {
        &self.protocol.description
    }

    /// Seconds to wait after each failed attempt.
    pub fn retry_schedule(&self) -> &[u32] {
        &self.protocol.retry.schedule.0
    }

    /// A GET has its form in the query, and no body.
    pub fn method(&self) -> http::Method {
        match self.protocol.method {
            Method::Post => http::Method::POST,
            Method::Put => http::Method::PUT,
            Method::Get => http::Method::GET,
        }
    }

    pub fn timeout_ms(&self) -> u32 {
        self.protocol.timeout_ms
    }

    pub fn allows_callback_url(&self) -> bool {
        self.protocol.allow_callback_url
    }

    /// Whether a webhook's URL is stored and signed without being tidied.
    pub fn keeps_url_as_typed(&self) -> bool {
        self.protocol.keep_url_as_typed
    }

    /// Whether a 410 answer disables the webhook.
    pub fn disables_on_gone(&self) -> bool {
        self.protocol.retry.disable_on_gone
    }

    /// How long the old secret stays in use after a rotation that names no overlap.
    pub fn default_overlap_seconds(&self) -> u32 {
        self.protocol.secret.overlap_seconds
    }

    /// Whether the protocol writes this header, so that a webhook may not.
    pub fn sets_header(&self, name: &str) -> bool {
        self.plan.headers.iter().any(|(header, _)| header.as_str().eq_ignore_ascii_case(name))
    }

    /// Whether the protocol writes this header, and with no signature in it.
    pub fn sets_unsigned_header(&self, name: &str) -> bool {
        let is_plain = |id: &Id| !self.plan.graph[*id].needs.has(Needs::SIGNATURE | Needs::HIDDEN);
        self.plan.headers.iter().any(|(header, id)| header.as_str().eq_ignore_ascii_case(name) && is_plain(id))
    }

    /// Whether a header of the protocol's is made from the event's data.
    pub fn puts_data_in_header(&self, name: &str) -> bool {
        let has_data = |id: &Id| self.plan.graph[*id].needs.has(Needs::DATA);
        self.plan.headers.iter().any(|(header, id)| header.as_str().eq_ignore_ascii_case(name) && has_data(id))
    }

    /// What its file says that works, but is probably not meant.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// The values that a webhook gives it, by name.
    pub fn values(&self) -> impl Iterator<Item = (&str, &ValueRule)> {
        self.protocol.values.iter().map(|(name, rule)| (name.as_str(), rule))
    }

    /// The name and kind of each private key that it signs with.
    pub fn signing_keys(&self) -> impl Iterator<Item = (&str, KeyAlgorithm)> {
        self.plan.signatures.iter().filter_map(|id| self.plan.graph.signer(*id)).filter_map(|signer| {
            match signer.algorithm {
                Algorithm::Private(scheme) => Some((signer.signing_key.as_str(), scheme.key_algorithm())),
                _ => None,
            }
        })
    }

    /// Whether the webhook's secret has any part in a request.
    pub fn uses_secret(&self) -> bool {
        self.plan.graph.0.iter().any(|entry| matches!(entry.node, Node::Secret | Node::SecretKey))
    }

    /// Whether all that vouches for a request is the webhook's own, so that no other merchant's receiver would take it.
    pub fn vouches_for_one_webhook(&self) -> bool {
        let hidden = || self.values().filter(|(_, rule)| !rule.public);
        self.signing_keys().next().is_none()
            && hidden().all(|(_, rule)| rule.default.as_deref().is_none_or(str::is_empty))
            && (self.uses_secret() || hidden().any(|(_, rule)| rule.default.is_none()))
    }

    /// Whether a 307 or 308 is followed. The body then goes along, so one that holds a secret stays on its origin.
    pub fn follows_redirect(&self, to_same_origin: bool) -> bool {
        self.protocol.follow_redirects && (to_same_origin || !self.plan.graph[self.plan.body].needs.has(Needs::HIDDEN))
    }

    /// Itself, and then what it extends if it is built in, which an attempt from before an upgrade may have spoken.
    pub fn with_base(&self) -> impl Iterator<Item = &Provider> {
        [self].into_iter().chain(self.base.as_deref())
    }

    /// The type and data of the default test event.
    pub fn test_event(&self) -> (&str, &str) {
        (&self.protocol.test.event_type, &self.protocol.test.data.0)
    }

    pub fn generate_secret(&self) -> SecretString {
        self.protocol.secret.generate(rand::random())
    }

    /// The secret that these random bytes make.
    pub fn secret_from(&self, random: [u8; 32]) -> SecretString {
        self.protocol.secret.generate(random)
    }

    /// Whether a request has room for an old secret's signature beside the new one's.
    pub fn has_room_for_signatures(&self) -> bool {
        self.protocol
            .signature_rules()
            .any(|(_, rule)| rule.separator.is_some() && !matches!(rule.algorithm, Algorithm::Private(_)))
    }

    /// Also the check of an imported secret. White space around it is ignored.
    pub fn signing_key(&self, secret: &str) -> Result<SigningKey, SecretError> {
        self.protocol.secret.key(&self.name, secret)
    }

    /// What sentences call this provider.
    pub(super) fn title(&self) -> &str {
        self.protocol.title.as_deref().unwrap_or(&self.name)
    }
}
