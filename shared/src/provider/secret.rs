//! A webhook's secret, and the key that it stands for.

use std::fmt;
use std::sync::Arc;

use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::Deserialize;

use super::digests::DigestFormat;

const MAX_SECRET_BYTES: usize = 1024;

/// Why a secret cannot sign. Never quotes the secret.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum SecretError {
    #[error("the secret is empty")]
    Empty,
    #[error("the secret is longer than {MAX_SECRET_BYTES} bytes")]
    TooLong,
    #[error("the secret holds a line break or another control character")]
    ControlCharacter,
    #[error("a secret for `{provider}` must be {expected}")]
    Format { provider: String, expected: String },
}

/// A secret that has passed its provider's check.
#[derive(Clone)]
pub struct SigningKey(Arc<KeyMaterial>);

struct KeyMaterial {
    text: SecretString,
    bytes: SecretSlice<u8>,
}

impl SigningKey {
    pub(super) fn text(&self) -> &str {
        self.0.text.expose_secret()
    }

    pub(super) fn bytes(&self) -> &[u8] {
        self.0.bytes.expose_secret()
    }
}

impl fmt::Debug for SigningKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("SigningKey(redacted)")
    }
}

/// The `[secret]` table.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct SecretRule {
    format: SecretFormat,
    prefix: String,
    /// Of the key, where only one length works.
    pub bytes: Option<usize>,
    pub overlap_seconds: u32,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum SecretFormat {
    /// The key is the whole text, prefix included.
    #[default]
    Text,
    /// With these two, the key is what follows the prefix, decoded.
    Base64,
    Hex,
}

impl SecretRule {
    pub fn generate(&self, random: [u8; 32]) -> SecretString {
        let cut = &random[..self.bytes.map_or(32, |bytes| bytes.min(32))];
        let encoded = match (&self.format, self.bytes) {
            (SecretFormat::Text, Some(bytes)) => {
                let letters = DigestFormat::Base64url.encode(&random).replace('-', "a").replace('_', "b");
                letters.chars().take(bytes.saturating_sub(self.prefix.len())).collect()
            }
            (SecretFormat::Text | SecretFormat::Hex, _) => hex::encode(cut),
            (SecretFormat::Base64, _) => DigestFormat::Base64.encode(cut),
        };
        format!("{}{encoded}", self.prefix).into()
    }

    pub fn key(&self, provider: &str, secret: &str) -> Result<SigningKey, SecretError> {
        let secret = secret.trim();
        if secret.is_empty() {
            return Err(SecretError::Empty);
        }
        if secret.len() > MAX_SECRET_BYTES {
            return Err(SecretError::TooLong);
        }
        if secret.contains(char::is_control) {
            return Err(SecretError::ControlCharacter);
        }
        let decoded = |format: DigestFormat| format.decode(secret.strip_prefix(&self.prefix)?);
        let (bytes, spelling) = match self.format {
            SecretFormat::Text => (Some(secret.as_bytes().to_vec()), "a text"),
            SecretFormat::Base64 => (decoded(DigestFormat::Base64), "Base64 (A-Z, a-z, 0-9, + and /)"),
            SecretFormat::Hex => (decoded(DigestFormat::Hex), "pairs of hex digits"),
        };
        let fits = |bytes: &Vec<u8>| !bytes.is_empty() && self.bytes.is_none_or(|length| bytes.len() == length);
        let bytes = bytes.filter(fits).ok_or_else(|| {
            let lead = if self.prefix.is_empty() { String::new() } else { format!("`{}` and then ", self.prefix) };
            let length = self.bytes.map(|bytes| format!(" of {bytes} bytes")).unwrap_or_default();
            SecretError::Format { provider: provider.to_owned(), expected: format!("{lead}{spelling}{length}") }
        })?;
        Ok(SigningKey(Arc::new(KeyMaterial { text: secret.into(), bytes: bytes.into() })))
    }
}
