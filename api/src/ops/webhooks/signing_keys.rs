//! The private keys that providers sign with.

use std::time::Duration;

use payhook_shared::provider::{KeyAlgorithm, KeyPair, is_name};
use payhook_shared::signing_key::{PublicKey, StoredKey};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::LONGEST_WAIT_SECONDS;
use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};
use crate::request::params::within;
use crate::request::typed::Whole;

const DEFAULT_OVERLAP_SECONDS: u32 = 86_400;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"name": "wise", "algorithm": "rsa"})))]
pub struct SigningKeyInput {
    /// The name that a provider file asks for: its own, unless it sets `signing_key`.
    pub name: String,
    pub algorithm: KeyAlgorithm,
    /// Imports a key in PEM; generated unless set.
    pub private_key: Option<String>,
    /// Imports its twin, which signs whatever is not live; generated unless set.
    pub test_private_key: Option<String>,
}

#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schema(examples(json!({"overlapSeconds": 3600})))]
pub struct KeyRotation {
    /// Imports a key in PEM; generated unless set.
    pub private_key: Option<String>,
    /// Imports its twin, which signs whatever is not live; generated unless set.
    pub test_private_key: Option<String>,
    /// How long the old key goes on signing: beside the new one if the provider has room for both, else in its place.
    /// Both are in the JWKS meanwhile. A day unless set.
    #[schema(value_type = Option<u32>, maximum = 2592000)]
    pub overlap_seconds: Option<Whole>,
}

#[derive(Serialize, ToSchema)]
pub struct Jwks {
    #[schema(value_type = Vec<HashMap<String, String>>)]
    pub keys: Vec<serde_json::Value>,
}

/// `pems` are those of the key and of its twin.
async fn make(
    app: &App,
    caller: &Caller,
    name: &str,
    algorithm: KeyAlgorithm,
    pems: [Option<String>; 2],
) -> Result<KeyPair> {
    let (store, [pem, test_pem]) = (caller.store(app), pems);
    let pair =
        store.make_key_pair(name, algorithm, pem).await?.map_err(|cause| Problem::invalid("privateKey", cause))?;
    let pair = store.compute(move || pair.with_twin(test_pem.as_deref())).await?;
    let pair = pair.map_err(|cause| Problem::invalid("testPrivateKey", cause))?;

    let stored = store.signing_keys(true).await?;
    let public = |pair: &KeyPair, livemode| pair.for_mode(livemode).map(KeyPair::public_pem);
    for (field, livemode, other) in [("testPrivateKey", false, "live"), ("privateKey", true, "test")] {
        let mut all = stored.iter().map(|key| &key.pair).chain([&pair]);
        if all.any(|known| public(known, !livemode) == public(&pair, livemode)) {
            let reason = format!("also signs {other} data, so test data would pass for live; use a key of its own");
            return Err(Problem::invalid(field, reason));
        }
    }
    Ok(pair)
}

pub async fn create(app: &App, caller: &Caller, input: SigningKeyInput) -> Result<PublicKey> {
    caller.require_both_modes(Action::Administer)?;
    let name = input.name.trim().to_ascii_lowercase();
    if !is_name(&name) {
        return Err(Problem::invalid("name", "must be 1 to 64 ASCII letters, digits, - and _"));
    }
    let pair = make(app, caller, &name, input.algorithm, [input.private_key, input.test_private_key]).await?;
    let taken = || Problem::conflict(format!("there is a signing key named `{name}`; rotate it to replace it"));
    Ok(caller.store(app).add_signing_key(pair).await?.ok_or_else(taken)?.public())
}

/// Newest first.
pub async fn list(app: &App, caller: &Caller) -> Result<Vec<PublicKey>> {
    caller.require(Action::Administer)?;
    Ok(app.store.twinned_signing_keys(true).await?.iter().rev().map(StoredKey::public).collect())
}

/// By its id, or the current one by its name.
async fn find(app: &App, caller: &Caller, id: &str) -> Result<StoredKey> {
    caller.require_both_modes(Action::Administer)?;
    let is_named = |key: &StoredKey| id.parse() == Ok(key.pair.id) || *key.pair.name == *id;
    app.store.signing_keys(true).await?.into_iter().rfind(is_named).ok_or_else(|| Problem::not_found("signing key"))
}

pub async fn rotate(app: &App, caller: &Caller, id: &str, rotation: KeyRotation) -> Result<PublicKey> {
    let old = find(app, caller, id).await?.pair;
    let seconds = rotation.overlap_seconds.map_or(DEFAULT_OVERLAP_SECONDS, u32::from);
    let overlap = Duration::from_secs(within("overlapSeconds", seconds, 0, LONGEST_WAIT_SECONDS)?.into());
    let pair = make(app, caller, &old.name, old.algorithm(), [rotation.private_key, rotation.test_private_key]).await?;
    Ok(caller
        .store(app)
        .rotate_signing_key(pair, overlap)
        .await?
        .ok_or_else(|| Problem::not_found("signing key"))?
        .public())
}

pub async fn remove(app: &App, caller: &Caller, id: &str) -> Result<()> {
    let StoredKey { pair, retires_at } = find(app, caller, id).await?;
    let in_use = app.store.providers_in_use().await?;
    let mut users = in_use.iter().filter_map(|name| app.providers().get(name)).filter(|_| retires_at.is_none());
    if let Some(user) = users.find(|user| user.signing_keys().any(|key| key == (&*pair.name, pair.algorithm()))) {
        let advice = "to replace a leaked key, rotate it with `overlapSeconds` 0";
        return Err(Problem::conflict(format!("webhooks of the provider `{}` sign with it; {advice}", user.name())));
    }
    Ok(caller.store(app).delete_signing_key(&pair).await?)
}

/// For anyone: the live keys, or their twins.
pub async fn jwks(app: &App, livemode: bool) -> Result<Jwks> {
    let keys =
        if livemode { app.store.signing_keys(false).await? } else { app.store.twinned_signing_keys(false).await? };
    Ok(Jwks { keys: keys.iter().rev().filter_map(|key| Some(key.for_mode(livemode)?.jwk())).collect() })
}
