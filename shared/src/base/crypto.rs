//! Secrets at rest. A random data key seals them, and the master key seals the data key.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hmac::{Hmac, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

const NONCE_LENGTH: usize = 24;
const DATA_KEY_CONTEXT: &[u8] = b"payhook data key";

/// What is stored in place of an API key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(pub [u8; 32]);

#[derive(Debug, thiserror::Error)]
#[error("a master key is the Base64 of 32 bytes; make one with `openssl rand -base64 32`")]
pub struct MalformedMasterKey;

pub struct MasterKey(Cipher);

impl MasterKey {
    pub fn generate_text() -> SecretString {
        STANDARD.encode(rand::random::<[u8; 32]>()).into()
    }

    pub fn parse(text: &SecretString) -> Result<MasterKey, MalformedMasterKey> {
        let bytes = STANDARD.decode(text.expose_secret().trim()).map_err(|_| MalformedMasterKey)?;
        Ok(MasterKey(Cipher::new(bytes.try_into().map_err(|_| MalformedMasterKey)?)))
    }

    pub(crate) fn seal_data_key(&self, data_key: &[u8; 32]) -> Vec<u8> {
        self.0.seal(data_key, DATA_KEY_CONTEXT)
    }

    /// `None` if another master key sealed it.
    pub(crate) fn open_data_key(&self, sealed: &[u8]) -> Option<[u8; 32]> {
        self.0.open(sealed, DATA_KEY_CONTEXT)?.try_into().ok()
    }
}

#[derive(Clone)]
pub(crate) struct Cipher {
    aead: XChaCha20Poly1305,
    hasher: Hmac<Sha256>,
}

impl Cipher {
    pub(crate) fn new(key: [u8; 32]) -> Cipher {
        let hash_key = Sha256::new().chain_update(b"payhook key hash").chain_update(key).finalize();
        let hasher = Hmac::new_from_slice(&hash_key).expect("HMAC takes a key of any length");
        Cipher { aead: XChaCha20Poly1305::new(&key.into()), hasher }
    }

    /// `context` ties the result to its row, so that it cannot be copied to another.
    pub(crate) fn seal(&self, plain: &[u8], context: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_LENGTH] = rand::random();
        let sealed = self.aead.encrypt(&nonce.into(), Payload { msg: plain, aad: context });
        [&nonce[..], &sealed.expect("only hundreds of gigabytes are too long to encrypt")].concat()
    }

    pub(crate) fn open(&self, sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE_LENGTH>()?;
        self.aead.decrypt(&XNonce::from(*nonce), Payload { msg, aad: context }).ok()
    }

    /// Keyed, so that a stolen database does not allow guessing at a weak imported key.
    pub(crate) fn hash(&self, key: &str) -> KeyHash {
        KeyHash(self.hasher.clone().chain_update(key).finalize().into_bytes().into())
    }
}
