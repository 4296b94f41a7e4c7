//! The installation's private keys, and their public halves.

use std::fmt;
use std::sync::Arc;

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    self as schemes, EcdsaKeyPair, Ed25519KeyPair, KeyPair as _, RsaKeyPair, UnparsedPublicKey,
};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};
use serde_json::json;
use uuid::Uuid;

use super::digests::DigestFormat;
use crate::base::named::named_enum;

named_enum! {
    KeyAlgorithm {
        Rsa = "rsa",
        P256 = "p256",
        Ed25519 = "ed25519",
    }
}

/// A way to sign with a private key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Scheme {
    RsaSha256,
    RsaSha512,
    RsaPssSha256,
    RsaPssSha512,
    EcdsaDer,
    /// The two numbers side by side.
    EcdsaRaw,
    Ed25519,
}

impl Scheme {
    pub fn key_algorithm(self) -> KeyAlgorithm {
        match self {
            Scheme::EcdsaDer | Scheme::EcdsaRaw => KeyAlgorithm::P256,
            Scheme::Ed25519 => KeyAlgorithm::Ed25519,
            _ => KeyAlgorithm::Rsa,
        }
    }

    /// `public_key` is the DER of a SubjectPublicKeyInfo.
    pub fn verifies(self, public_key: &[u8], text: &[u8], signature: &[u8]) -> bool {
        let algorithm: &'static dyn schemes::VerificationAlgorithm = match self {
            Scheme::RsaSha256 => &schemes::RSA_PKCS1_2048_8192_SHA256,
            Scheme::RsaSha512 => &schemes::RSA_PKCS1_2048_8192_SHA512,
            Scheme::RsaPssSha256 => &schemes::RSA_PSS_2048_8192_SHA256,
            Scheme::RsaPssSha512 => &schemes::RSA_PSS_2048_8192_SHA512,
            Scheme::EcdsaDer => &schemes::ECDSA_P256_SHA256_ASN1,
            Scheme::EcdsaRaw => &schemes::ECDSA_P256_SHA256_FIXED,
            Scheme::Ed25519 => &schemes::ED25519,
        };
        UnparsedPublicKey::new(algorithm, public_key).verify(text, signature).is_ok()
    }
}

/// Reads a PEM public key, or Standard Webhooks' `whpk_` text.
pub(super) fn read_public_key(text: &str) -> Option<Vec<u8>> {
    match text.trim().strip_prefix("whpk_") {
        Some(encoded) => DigestFormat::Base64.decode(encoded),
        None => SubjectPublicKeyInfoDer::from_pem_slice(text.as_bytes()).ok().map(|key| key.to_vec()),
    }
}

enum Private {
    Rsa(RsaKeyPair),
    P256 { der: EcdsaKeyPair, raw: EcdsaKeyPair },
    Ed25519(Ed25519KeyPair),
}

/// One key of the name that provider files ask for.
#[derive(Clone)]
pub struct KeyPair {
    pub id: Uuid,
    pub name: Arc<str>,
    private: Arc<Private>,
    /// Signs whatever is not live, so that no live verifier accepts that.
    twin: Option<Arc<KeyPair>>,
}

impl fmt::Debug for KeyPair {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "KeyPair({})", self.id)
    }
}

impl KeyPair {
    /// Imports a private key in PEM, or makes one, which for RSA takes up to a second. The error quotes no key.
    pub fn new(id: Uuid, name: &str, algorithm: KeyAlgorithm, pem: Option<&str>) -> Result<KeyPair, String> {
        let der = match pem {
            Some(pem) => read_private_key(pem)?,
            None => generate(algorithm).ok_or("could not be made")?,
        };
        match KeyPair::from_der(id, name, &der) {
            Some(pair) if pair.algorithm() == algorithm => Ok(pair),
            Some(pair) => Err(format!("is a key for `{}`, not for `{algorithm}`", pair.algorithm())),
            None => Err("is none of RSA with 2048 to 8192 bits, P-256 and Ed25519".to_owned()),
        }
    }

    /// Takes PKCS#8, and the older forms of RSA and P-256 keys.
    pub(crate) fn from_der(id: Uuid, name: &str, der: &[u8]) -> Option<KeyPair> {
        let p256 = |encoding| EcdsaKeyPair::from_private_key_der(encoding, der).ok();
        let private = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der)).ok().map(Private::Rsa);
        let private = private.or_else(|| Ed25519KeyPair::from_pkcs8_maybe_unchecked(der).ok().map(Private::Ed25519));
        let private = private.or_else(|| {
            let der = p256(&schemes::ECDSA_P256_SHA256_ASN1_SIGNING)?;
            Some(Private::P256 { der, raw: p256(&schemes::ECDSA_P256_SHA256_FIXED_SIGNING)? })
        });
        Some(KeyPair { id, name: name.into(), private: private?.into(), twin: None })
    }

    /// Gives it a twin, which is imported or made as in `new`.
    pub fn with_twin(self, pem: Option<&str>) -> Result<KeyPair, String> {
        let twin = KeyPair::new(KeyPair::twin_id(self.id), &self.name, self.algorithm(), pem)?;
        Ok(self.beside(twin))
    }

    pub(crate) fn beside(self, twin: KeyPair) -> KeyPair {
        KeyPair { twin: Some(twin.into()), ..self }
    }

    /// A `kid` of its own, so that a verifier which has both sets tells them apart.
    pub(crate) fn twin_id(id: Uuid) -> Uuid {
        Uuid::from_u128(id.as_u128() ^ u128::from(u32::MAX))
    }

    /// The key for data of this mode: itself, or its twin if it has one.
    pub fn for_mode(&self, livemode: bool) -> Option<&KeyPair> {
        if livemode { Some(self) } else { self.twin.as_deref() }
    }

    pub(crate) fn private_der(&self) -> Option<Vec<u8>> {
        self.private.pkcs8()
    }

    pub fn algorithm(&self) -> KeyAlgorithm {
        match *self.private {
            Private::Rsa(_) => KeyAlgorithm::Rsa,
            Private::P256 { .. } => KeyAlgorithm::P256,
            Private::Ed25519(_) => KeyAlgorithm::Ed25519,
        }
    }

    pub fn public_pem(&self) -> String {
        let der: Result<PublicKeyX509Der<'_>, _> = match &*self.private {
            Private::Rsa(pair) => pair.public_key().as_der(),
            Private::P256 { der, .. } => der.public_key().as_der(),
            Private::Ed25519(pair) => pair.public_key().as_der(),
        };
        let lines =
            der.iter().flat_map(|der| der.as_ref().chunks(48)).map(|line| DigestFormat::Base64.encode(line) + "\n");
        format!("-----BEGIN PUBLIC KEY-----\n{}-----END PUBLIC KEY-----\n", String::from_iter(lines))
    }

    /// The public key as a JSON Web Key.
    pub(crate) fn jwk(&self) -> serde_json::Value {
        let spell = |bytes: &[u8]| DigestFormat::Base64url.encode(bytes);
        let mut key = match &*self.private {
            Private::Rsa(pair) => {
                let (modulus, exponent) = (pair.public_key().modulus(), pair.public_key().exponent());
                let (n, e) = (modulus.big_endian_without_leading_zero(), exponent.big_endian_without_leading_zero());
                json!({"kty": "RSA", "n": spell(n), "e": spell(e)})
            }
            Private::P256 { der, .. } => {
                // A byte that says "uncompressed", then the two coordinates.
                let (x, y) = der.public_key().as_ref()[1..].split_at(32);
                json!({"kty": "EC", "crv": "P-256", "alg": "ES256", "x": spell(x), "y": spell(y)})
            }
            Private::Ed25519(pair) => {
                json!({"kty": "OKP", "crv": "Ed25519", "alg": "EdDSA", "x": spell(pair.public_key().as_ref())})
            }
        };
        (key["kid"], key["use"]) = (json!(self.id), json!("sig"));
        key
    }

    /// `None` if the scheme is for another kind of key.
    pub(super) fn sign(&self, scheme: Scheme, text: &[u8]) -> Option<Vec<u8>> {
        let rsa = |pair: &RsaKeyPair, padding| {
            let mut signature = vec![0; pair.public_modulus_len()];
            pair.sign(padding, &SystemRandom::new(), text, &mut signature).ok().map(|()| signature)
        };
        let ecdsa = |pair: &EcdsaKeyPair| Some(pair.sign(&SystemRandom::new(), text).ok()?.as_ref().to_vec());
        match (&*self.private, scheme) {
            (Private::Rsa(pair), Scheme::RsaSha256) => rsa(pair, &schemes::RSA_PKCS1_SHA256),
            (Private::Rsa(pair), Scheme::RsaSha512) => rsa(pair, &schemes::RSA_PKCS1_SHA512),
            (Private::Rsa(pair), Scheme::RsaPssSha256) => rsa(pair, &schemes::RSA_PSS_SHA256),
            (Private::Rsa(pair), Scheme::RsaPssSha512) => rsa(pair, &schemes::RSA_PSS_SHA512),
            (Private::P256 { der, .. }, Scheme::EcdsaDer) => ecdsa(der),
            (Private::P256 { raw, .. }, Scheme::EcdsaRaw) => ecdsa(raw),
            (Private::Ed25519(pair), Scheme::Ed25519) => Some(pair.try_sign(text).ok()?.as_ref().to_vec()),
            _ => None,
        }
    }
}

impl Private {
    fn pkcs8(&self) -> Option<Vec<u8>> {
        match self {
            Private::Rsa(pair) => AsDer::<Pkcs8V1Der<'_>>::as_der(pair).ok().map(|der| der.as_ref().to_vec()),
            Private::P256 { der, .. } => der.to_pkcs8v1().ok().map(|der| der.as_ref().to_vec()),
            Private::Ed25519(pair) => pair.to_pkcs8v1().ok().map(|der| der.as_ref().to_vec()),
        }
    }
}

fn generate(algorithm: KeyAlgorithm) -> Option<Vec<u8>> {
    match algorithm {
        KeyAlgorithm::Rsa => Private::Rsa(RsaKeyPair::generate(KeySize::Rsa2048).ok()?).pkcs8(),
        KeyAlgorithm::Ed25519 => Private::Ed25519(Ed25519KeyPair::generate().ok()?).pkcs8(),
        KeyAlgorithm::P256 => {
            let pair = EcdsaKeyPair::generate(&schemes::ECDSA_P256_SHA256_ASN1_SIGNING).ok()?;
            Some(pair.to_pkcs8v1().ok()?.as_ref().to_vec())
        }
    }
}

fn read_private_key(text: &str) -> Result<Vec<u8>, String> {
    if let Some(encoded) = text.trim().strip_prefix("whsk_") {
        let bytes = DigestFormat::Base64.decode(encoded).filter(|bytes| matches!(bytes.len(), 32 | 64));
        let pair = bytes.and_then(|bytes| Ed25519KeyPair::from_seed_unchecked(&bytes[..32]).ok());
        return pair
            .and_then(|pair| Private::Ed25519(pair).pkcs8())
            .ok_or("must be `whsk_` and the Base64 of an Ed25519 key".into());
    }
    read_private_pem(text).map(|key| key.secret_der().to_vec())
}

pub(crate) fn read_private_pem(text: &str) -> Result<PrivateKeyDer<'static>, String> {
    if text.contains("ENCRYPTED") {
        return Err("has a passphrase; remove it with `openssl pkey`".to_owned());
    }
    PrivateKeyDer::from_pem_slice(tidy_pem(text).as_bytes())
        .map_err(|_| "must be a private key in PEM, from its `-----BEGIN` line to its `-----END` line".to_owned())
}

/// Undoes what pasting does to a PEM: indentation, a byte-order mark, and line breaks spelled `\n`.
pub(crate) fn tidy_pem(text: &str) -> String {
    let text = text.replace("\\r", "").replace("\\n", "\n").replace('\u{feff}', "");
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}
