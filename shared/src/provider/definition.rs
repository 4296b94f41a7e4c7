//! A provider, and what its file says of it.

use http::HeaderName;
use secrecy::SecretString;

use super::file::Protocol;
use super::signing::{SecretError, SigningKey};
use super::template::{Part, Template, Variable};

/// One protocol: body, encoding, signature, what counts as success, timeout and retry schedule.
#[derive(Debug)]
pub struct Provider {
    pub(super) name: String,
    pub(super) protocol: Protocol,
    /// The file's headers and those that every request has.
    pub(super) headers: Vec<(HeaderName, Template)>,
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
        &self.protocol.retry.schedule
    }

    pub fn timeout_ms(&self) -> u32 {
        self.protocol.timeout_ms
    }

    pub fn allows_callback_url(&self) -> bool {
        self.protocol.allow_callback_url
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
        self.headers.iter().any(|(header, _)| header.as_str().eq_ignore_ascii_case(name))
    }

    /// Whether the protocol writes this header, and with no signature in it.
    pub fn sets_unsigned_header(&self, name: &str) -> bool {
        let is_signature = |part: &Part| matches!(part, Part::Value(Variable::Signature));
        let mut headers = self.headers.iter();
        headers
            .any(|(header, value)| header.as_str().eq_ignore_ascii_case(name) && !value.parts.iter().any(is_signature))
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
        self.protocol.signature.separator.is_some()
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
