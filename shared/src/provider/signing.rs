//! Signatures: how each algorithm makes one, alone or as a JWT.

use serde::Deserialize;

use super::digests::{DigestFormat, Hash};
use super::key_pair::{KeyPair, Scheme};
use super::secret::SigningKey;

/// What signs a request.
#[derive(Debug, Clone, Copy)]
pub struct Keys<'a> {
    pub current: &'a SigningKey,
    /// Every old secret whose overlap lasts, oldest first.
    pub old: &'a [&'a SigningKey],
    /// The private keys that the provider names, with those whose overlap lasts, oldest first.
    pub pairs: &'a [KeyPair],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub(super) enum Algorithm {
    Hmac(Hash),
    /// Of a text that holds the secret.
    Plain(Hash),
    Private(Scheme),
}

/// Each with its name in a file, and in a JWT.
const ALGORITHMS: [(&str, Algorithm, Option<&str>); 18] = [
    ("hmac-sha256", Algorithm::Hmac(Hash::Sha256), Some("HS256")),
    ("hmac-sha384", Algorithm::Hmac(Hash::Sha384), Some("HS384")),
    ("hmac-sha512", Algorithm::Hmac(Hash::Sha512), Some("HS512")),
    ("hmac-sha3-256", Algorithm::Hmac(Hash::Sha3_256), None),
    ("hmac-sha1", Algorithm::Hmac(Hash::Sha1), None),
    ("hmac-md5", Algorithm::Hmac(Hash::Md5), None),
    ("sha256", Algorithm::Plain(Hash::Sha256), None),
    ("sha384", Algorithm::Plain(Hash::Sha384), None),
    ("sha512", Algorithm::Plain(Hash::Sha512), None),
    ("sha1", Algorithm::Plain(Hash::Sha1), None),
    ("md5", Algorithm::Plain(Hash::Md5), None),
    ("rsa-sha256", Algorithm::Private(Scheme::RsaSha256), Some("RS256")),
    ("rsa-sha512", Algorithm::Private(Scheme::RsaSha512), Some("RS512")),
    ("rsa-pss-sha256", Algorithm::Private(Scheme::RsaPssSha256), Some("PS256")),
    ("rsa-pss-sha512", Algorithm::Private(Scheme::RsaPssSha512), Some("PS512")),
    ("p256", Algorithm::Private(Scheme::EcdsaRaw), Some("ES256")),
    ("p256-der", Algorithm::Private(Scheme::EcdsaDer), None),
    ("ed25519", Algorithm::Private(Scheme::Ed25519), Some("EdDSA")),
];

impl TryFrom<String> for Algorithm {
    type Error = String;

    fn try_from(name: String) -> Result<Algorithm, String> {
        let found = ALGORITHMS.iter().find(|(known, ..)| *known == name).map(|(_, algorithm, _)| *algorithm);
        found
            .ok_or_else(|| format!("unknown algorithm `{name}`; use one of {}", ALGORITHMS.map(|row| row.0).join(", ")))
    }
}

impl Algorithm {
    pub fn jwt_name(self) -> Option<&'static str> {
        ALGORITHMS.iter().find(|(_, algorithm, _)| *algorithm == self).and_then(|(.., name)| *name)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Signer {
    pub algorithm: Algorithm,
    pub digest: DigestFormat,
    pub prefix: String,
    /// What stands between two signatures, in a protocol that has room for both during a rotation.
    pub separator: Option<String>,
    /// The name of the private key, for an algorithm that takes one.
    pub signing_key: String,
    /// The text is then the claims.
    pub is_jwt: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Key<'a> {
    Shared(&'a [u8]),
    Private(&'a KeyPair),
}

impl Signer {
    pub fn is_private(&self) -> bool {
        matches!(self.algorithm, Algorithm::Private(_))
    }

    /// `None` if the key does not fit the algorithm.
    pub fn raw(&self, text: &[u8], key: Key<'_>) -> Option<Vec<u8>> {
        match (self.algorithm, key) {
            (Algorithm::Hmac(hash), Key::Shared(key)) => Some(hash.of(Some(key), text)),
            (Algorithm::Plain(hash), _) => Some(hash.of(None, text)),
            (Algorithm::Private(scheme), Key::Private(pair)) => pair.sign(scheme, text),
            _ => None,
        }
    }

    pub fn sign(&self, text: &[u8], key: Key<'_>) -> Option<String> {
        if !self.is_jwt {
            return Some([self.prefix.as_str(), &self.digest.encode(&self.raw(text, key)?)].concat());
        }
        let kid = if let Key::Private(pair) = key { format!(r#""kid":"{}","#, pair.id) } else { String::new() };
        let header = format!(r#"{{"alg":"{}",{kid}"typ":"JWT"}}"#, self.algorithm.jwt_name()?);
        let signed = format!("{}.{}", self.digest.encode(header.as_bytes()), self.digest.encode(text));
        Some(format!("{}{signed}.{}", self.prefix, self.digest.encode(&self.raw(signed.as_bytes(), key)?)))
    }

    /// Each signature of those that are sent together, without its prefix.
    pub fn parts(&self, signatures: &str) -> Vec<String> {
        let bare = |part: &str| part.strip_prefix(&self.prefix).unwrap_or(part).to_owned();
        match self.separator.as_deref().filter(|separator| !separator.is_empty()) {
            Some(separator) => signatures.split(separator).map(bare).collect(),
            None => vec![bare(signatures)],
        }
    }

    /// Of keys that are given oldest first, those that sign: all of them, newest first, or else the oldest.
    pub fn signers<T>(&self, keys: impl DoubleEndedIterator<Item = T>) -> Vec<T> {
        if self.separator.is_some() { keys.rev().collect() } else { keys.take(1).collect() }
    }

    pub fn pairs<'a>(&self, keys: &Keys<'a>) -> Vec<&'a KeyPair> {
        self.signers(keys.pairs.iter().filter(|pair| *pair.name == self.signing_key))
    }
}
