//! The installation's private keys, as they are listed.

use serde::Serialize;
use utoipa::ToSchema;
use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::provider::{KeyAlgorithm, KeyPair, Provider};

#[derive(Debug, Clone)]
pub struct StoredKey {
    pub pair: KeyPair,
    /// Set once it has been rotated: the end of its overlap.
    pub retires_at: Option<Time>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = SigningKey)]
pub struct PublicKey {
    /// The `kid` in the JWKS and in tokens.
    pub id: Uuid,
    /// What provider files call it. A rotation keeps the name.
    pub name: String,
    pub algorithm: KeyAlgorithm,
    /// In PEM.
    pub public_key: String,
    /// In PEM, of its twin, which signs whatever is not live.
    pub test_public_key: String,
    pub created_at: Time,
    /// Set once it has been rotated: the end of its overlap.
    pub retires_at: Option<Time>,
}

impl StoredKey {
    pub fn is_valid(&self, now: Time) -> bool {
        self.retires_at.is_none_or(|end| now < end)
    }

    pub fn public(&self) -> PublicKey {
        let StoredKey { pair, retires_at } = self;
        PublicKey {
            id: pair.id,
            name: pair.name.to_string(),
            algorithm: pair.algorithm(),
            public_key: pair.public_pem(),
            test_public_key: pair.for_mode(false).map(KeyPair::public_pem).unwrap_or_default(),
            created_at: id::time_of(pair.id),
            retires_at: *retires_at,
        }
    }

    pub fn jwk(&self) -> serde_json::Value {
        self.pair.jwk()
    }

    /// The key as data of this mode has it: itself, or its twin if it has one.
    pub fn for_mode(&self, livemode: bool) -> Option<StoredKey> {
        Some(StoredKey { pair: self.pair.for_mode(livemode)?.clone(), retires_at: self.retires_at })
    }
}

/// What to do about the first private key that the provider signs with and `keys` lack, if there is one.
pub fn lack(provider: &Provider, keys: &[StoredKey]) -> Option<String> {
    provider.signing_keys().find_map(|(name, algorithm)| {
        let create = format!(r#"POST /api/v1/signing-keys {{"name": "{name}", "algorithm": "{algorithm}"}}"#);
        match keys.iter().find(|key| *key.pair.name == *name).map(|key| key.pair.algorithm()) {
            Some(found) if found == algorithm => None,
            Some(found) => Some(format!(
                "the signing key `{name}` is {found}, not {algorithm}; an admin deletes it and sends {create}"
            )),
            None => Some(format!("the signing key `{name}` does not exist yet; an admin creates it with {create}")),
        }
    })
}
