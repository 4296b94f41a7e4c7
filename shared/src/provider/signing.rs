//! Secrets, keys and digests.

use std::fmt;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use hmac::digest::Digest;
use hmac::{EagerHash, Hmac, KeyInit, Mac};
use md5::Md5;
use secrecy::{ExposeSecret, SecretSlice, SecretString};
use serde::Deserialize;
use sha1::Sha1;
use sha2::{Sha256, Sha512};

const MAX_SECRET_BYTES: usize = 1024;
const SECRET_MASK: &str = "********";
const BASE64_WITH_ANY_PADDING: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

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
    pub overlap_seconds: u32,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum SecretFormat {
    /// The key is the whole text, prefix included.
    #[default]
    Text,
    /// The key is what follows the prefix, decoded.
    Base64,
}

impl SecretRule {
    pub fn generate(&self, random: [u8; 32]) -> SecretString {
        let encoded = match self.format {
            SecretFormat::Text => hex::encode(random),
            SecretFormat::Base64 => STANDARD.encode(random),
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
        let bytes = match self.format {
            SecretFormat::Text => secret.as_bytes().to_vec(),
            SecretFormat::Base64 => self.decode(secret).ok_or_else(|| {
                let lead = if self.prefix.is_empty() { String::new() } else { format!("`{}` and then ", self.prefix) };
                let expected = format!("{lead}Base64 (A-Z, a-z, 0-9, + and /)");
                SecretError::Format { provider: provider.to_owned(), expected }
            })?,
        };
        Ok(SigningKey(Arc::new(KeyMaterial { text: secret.into(), bytes: bytes.into() })))
    }

    fn decode(&self, secret: &str) -> Option<Vec<u8>> {
        BASE64_WITH_ANY_PADDING.decode(secret.strip_prefix(&self.prefix)?).ok().filter(|bytes| !bytes.is_empty())
    }
}

/// What is signed, with a mask wherever the secret goes, so that it can be shown.
#[derive(Default)]
pub(super) struct SignedText {
    pub masked: String,
    masks: Vec<usize>,
}

impl SignedText {
    pub fn push_secret(&mut self) {
        self.masks.push(self.masked.len());
        self.masked.push_str(SECRET_MASK);
    }

    fn feed(&self, key: &SigningKey, mut update: impl FnMut(&[u8])) {
        let mut rest = 0;
        for &mask in &self.masks {
            update(&self.masked.as_bytes()[rest..mask]);
            update(key.0.text.expose_secret().as_bytes());
            rest = mask + SECRET_MASK.len();
        }
        update(&self.masked.as_bytes()[rest..]);
    }

    fn hash<D: Digest>(&self, key: &SigningKey) -> Vec<u8> {
        let mut hasher = D::new();
        self.feed(key, |bytes| hasher.update(bytes));
        hasher.finalize().to_vec()
    }

    fn hmac<D: EagerHash>(&self, key: &SigningKey) -> Vec<u8> {
        let mut mac = Hmac::<D>::new_from_slice(key.0.bytes.expose_secret()).expect("HMAC takes a key of any length");
        self.feed(key, |bytes| mac.update(bytes));
        mac.finalize().into_bytes().to_vec()
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Algorithm {
    HmacSha256,
    HmacSha512,
    HmacSha1,
    HmacMd5,
    Sha256,
    Sha512,
    Sha1,
    Md5,
}

impl Algorithm {
    pub fn is_keyed(self) -> bool {
        matches!(self, Self::HmacSha256 | Self::HmacSha512 | Self::HmacSha1 | Self::HmacMd5)
    }

    pub fn digest(self, text: &SignedText, key: &SigningKey) -> Vec<u8> {
        match self {
            Self::HmacSha256 => text.hmac::<Sha256>(key),
            Self::HmacSha512 => text.hmac::<Sha512>(key),
            Self::HmacSha1 => text.hmac::<Sha1>(key),
            Self::HmacMd5 => text.hmac::<Md5>(key),
            Self::Sha256 => text.hash::<Sha256>(key),
            Self::Sha512 => text.hash::<Sha512>(key),
            Self::Sha1 => text.hash::<Sha1>(key),
            Self::Md5 => text.hash::<Md5>(key),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DigestFormat {
    #[default]
    Hex,
    UpperHex,
    Base64,
}

impl DigestFormat {
    pub fn encode(self, digest: &[u8]) -> String {
        match self {
            Self::Hex => hex::encode(digest),
            Self::UpperHex => hex::encode_upper(digest),
            Self::Base64 => STANDARD.encode(digest),
        }
    }
}
