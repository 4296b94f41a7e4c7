//! Secrets at rest. Random data keys seal them, and the master key seals those. A root key, which never changes,
//! keys the hashes, and opens what was sealed before there were data keys.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError, RwLock};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use chacha20poly1305::aead::{Aead, KeyInit, Payload};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use hmac::{Hmac, Mac};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};
use uuid::Uuid;

const NONCE_LENGTH: usize = 24;
const DATA_KEY_CONTEXT: &[u8] = b"payhook data key";

/// Begins a sealed text, before its key's id, a colon and Base64.
pub(crate) const SEALED: &str = "sealed:";
const ROOT_KEY: i64 = 0;

/// What is stored in place of an API key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct KeyHash(pub [u8; 32]);

#[derive(Debug, thiserror::Error)]
#[error("a master key is the Base64 of 32 bytes; make one with `openssl rand -base64 32`")]
pub struct MalformedMasterKey;

#[derive(Clone)]
pub struct MasterKey(Key);

impl MasterKey {
    pub fn generate_text() -> SecretString {
        STANDARD.encode(rand::random::<[u8; 32]>()).into()
    }

    pub fn parse(text: &SecretString) -> Result<MasterKey, MalformedMasterKey> {
        let bytes = STANDARD.decode(text.expose_secret().trim()).map_err(|_| MalformedMasterKey)?;
        Ok(MasterKey(Key::new(bytes.try_into().map_err(|_| MalformedMasterKey)?)))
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
struct Key(XChaCha20Poly1305);

impl Key {
    fn new(bytes: [u8; 32]) -> Key {
        Key(XChaCha20Poly1305::new(&bytes.into()))
    }

    fn seal(&self, plain: &[u8], context: &[u8]) -> Vec<u8> {
        let nonce: [u8; NONCE_LENGTH] = rand::random();
        let sealed = self.0.encrypt(&nonce.into(), Payload { msg: plain, aad: context });
        [&nonce[..], &sealed.expect("only hundreds of gigabytes are too long to encrypt")].concat()
    }

    fn open(&self, sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
        let (nonce, msg) = sealed.split_first_chunk::<NONCE_LENGTH>()?;
        self.0.decrypt(&XNonce::from(*nonce), Payload { msg, aad: context }).ok()
    }
}

/// What the database says of its data keys.
pub(crate) struct StoredKeys {
    pub revision: i64,
    pub seals_payloads: bool,
    /// Oldest first: each one's id, its sealed bytes, and whether every node is known to have it.
    pub keys: Vec<(i64, Vec<u8>, bool)>,
}

#[derive(Clone)]
struct Ring {
    master: MasterKey,
    hasher: Hmac<Sha256>,
    keys: BTreeMap<i64, Key>,
    current: (i64, Key),
    seals_payloads: bool,
    revision: i64,
}

impl Ring {
    fn new(master: MasterKey, root: [u8; 32]) -> Ring {
        let hash_key = Sha256::new().chain_update(b"payhook key hash").chain_update(root).finalize();
        let hasher = Hmac::new_from_slice(&hash_key).expect("HMAC takes a key of any length");
        let current = (ROOT_KEY, Key::new(root));
        Ring { master, hasher, keys: [current.clone()].into(), current, seals_payloads: false, revision: -1 }
    }

    fn hash(&self, bytes: &[u8]) -> [u8; 32] {
        self.hasher.clone().chain_update(bytes).finalize().into_bytes().into()
    }
}

/// A database's keys. Clones share them. Until it is unlocked, it opens nothing.
#[derive(Clone)]
pub(crate) struct Cipher(Arc<RwLock<Arc<Ring>>>);

impl Default for Cipher {
    fn default() -> Cipher {
        Cipher(Arc::new(RwLock::new(Ring::new(MasterKey(Key::new(rand::random())), rand::random()).into())))
    }
}

/// Why a sealed text stays shut.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Shut {
    MissingKey(i64),
    /// Or it only looks sealed.
    Damaged,
}

impl Cipher {
    fn ring(&self) -> Arc<Ring> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(crate) fn unlock(&self, master: &MasterKey, root: [u8; 32]) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Ring::new(master.clone(), root).into();
    }

    /// Takes in the keys that its master key opens. It goes by the revision only if the newest is among them.
    pub(crate) fn adopt(&self, stored: &StoredKeys) {
        let mut shared = self.0.write().unwrap_or_else(PoisonError::into_inner);
        let ring = Arc::make_mut(&mut shared);
        for (id, sealed, is_in_use) in &stored.keys {
            let key = ring.keys.get(id).cloned().or_else(|| ring.master.open_data_key(sealed).map(Key::new));
            if let Some(key) = key {
                ring.keys.insert(*id, key.clone());
                ring.current = if *is_in_use && *id > ring.current.0 { (*id, key) } else { ring.current.clone() };
            }
        }
        ring.seals_payloads |= stored.seals_payloads;
        if stored.keys.last().is_none_or(|(id, ..)| ring.keys.contains_key(id)) {
            ring.revision = ring.revision.max(stored.revision);
        }
    }

    pub(crate) fn revision(&self) -> i64 {
        self.ring().revision
    }

    /// A new data key, sealed with the master key.
    pub(crate) fn new_data_key(&self) -> Vec<u8> {
        self.ring().master.seal_data_key(&rand::random())
    }

    pub(crate) fn master_opens(&self, sealed: &[u8]) -> bool {
        self.ring().master.open_data_key(sealed).is_some()
    }

    /// `context` ties the result to its row, so that it cannot be copied to another.
    pub(crate) fn seal(&self, plain: &[u8], context: &[u8]) -> Vec<u8> {
        self.ring().current.1.seal(plain, context)
    }

    pub(crate) fn open(&self, sealed: &[u8], context: &[u8]) -> Option<Vec<u8>> {
        self.ring().keys.values().rev().find_map(|key| key.open(sealed, context))
    }

    /// Keyed, so that a stolen database does not allow guessing at a weak imported key.
    pub(crate) fn hash(&self, key: &str) -> KeyHash {
        KeyHash(self.ring().hash(key.as_bytes()))
    }

    /// `None` unless payloads are sealed.
    pub(crate) fn sealer(&self) -> Option<Sealer> {
        Some(self.ring()).filter(|ring| ring.seals_payloads).map(Sealer)
    }

    /// A text that is not sealed comes back as it is.
    pub(crate) fn open_text<'a>(&self, stored: &'a str, row: Uuid) -> Result<Cow<'a, str>, Shut> {
        let Some(rest) = stored.strip_prefix(SEALED) else { return Ok(stored.into()) };
        let (id, encoded) = rest.split_once(':').ok_or(Shut::Damaged)?;
        let (id, ring) = (id.parse().or(Err(Shut::Damaged))?, self.ring());
        let key = ring.keys.get(&id).ok_or(Shut::MissingKey(id))?;
        let plain = STANDARD.decode(encoded).ok().and_then(|sealed| key.open(&sealed, row.as_bytes()));
        plain.and_then(|plain| String::from_utf8(plain).ok()).map(Cow::Owned).ok_or(Shut::Damaged)
    }
}

/// Seals event data, with the keys of one moment.
pub(crate) struct Sealer(Arc<Ring>);

impl Sealer {
    pub(crate) fn seal_text(&self, plain: &str, row: Uuid) -> String {
        let ((id, key), mut text) = (&self.0.current, String::with_capacity(plain.len() * 4 / 3 + 80));
        text.extend([SEALED, &id.to_string(), ":"]);
        STANDARD.encode_string(key.seal(plain.as_bytes(), row.as_bytes()), &mut text);
        text
    }

    /// A reference's hash, such that a dump does not allow guessing at the reference.
    pub(crate) fn disguise(&self, hash: u64) -> u64 {
        let keyed = self.0.hash(&[b"\xFFreference", &hash.to_be_bytes()[..]].concat());
        u64::from_be_bytes(std::array::from_fn(|index| keyed[index]))
    }
}
