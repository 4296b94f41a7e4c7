//! Making, rotating and handing out the private keys that providers sign with.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use crate::domain::access::audit::Deed;
use crate::domain::webhooks::signing_key::StoredKey;
use crate::provider::{KeyAlgorithm, KeyPair};
use crate::service::handle::Store;
use crate::store::sql::{On, Result, StoreError, Tx};
use crate::store::state;
use crate::store::webhooks::signing_keys;

/// A change holds for sending within a second.
const KEPT_FOR: Duration = Duration::from_millis(500);

fn deed(action: &'static str, pair: &KeyPair) -> Deed {
    let key = json!({"name": pair.name, "algorithm": pair.algorithm()});
    Deed::new(action, None, Some(pair.id)).changing(&Value::Null, &key)
}

impl Store {
    /// Those that are current or in their overlap, oldest first. Unless `fresh`, as they were a moment ago.
    pub async fn signing_keys(&self, fresh: bool) -> Result<Vec<StoredKey>> {
        let mut cache = self.key_cache.lock().await;
        if fresh || cache.0.is_none_or(|read| read.elapsed() > KEPT_FOR) {
            let began = Instant::now();
            *cache = (Some(began), Arc::from(signing_keys::all(On::Pool(&self.db), &self.cipher, &cache.1).await?));
        }
        let now = self.clock.now();
        Ok(cache.1.iter().filter(|key| key.is_valid(now)).cloned().collect())
    }

    /// As `signing_keys`, after making the twins that any of them lack.
    pub async fn twinned_signing_keys(&self, fresh: bool) -> Result<Vec<StoredKey>> {
        let (mut keys, is_single) = (self.signing_keys(fresh).await?, |key: &&StoredKey| key.for_mode(false).is_none());
        while let Some(pair) = keys.iter().find(is_single).map(|key| key.pair.clone()) {
            let pair = self.compute(move || pair.with_twin(None)).await?;
            let pair = pair.map_err(|cause| StoreError::Setup(format!("a signing key's twin {cause}")))?;
            let mut tx = self.db.write().await?;
            signing_keys::add_twin(&mut tx, &self.cipher, &pair).await?;
            tx.commit().await?;
            keys = self.signing_keys(true).await?;
        }
        Ok(keys)
    }

    /// Imports `pem`, or makes a key. Nothing is stored yet.
    pub async fn make_key_pair(
        &self,
        name: &str,
        algorithm: KeyAlgorithm,
        pem: Option<String>,
    ) -> Result<Result<KeyPair, String>> {
        let (id, name) = (self.new_id(), name.to_owned());
        self.compute(move || KeyPair::new(id, &name, algorithm, pem.as_deref())).await
    }

    /// `None` if the name is taken.
    pub async fn add_signing_key(&self, pair: KeyPair) -> Result<Option<StoredKey>> {
        self.put_signing_key(pair, None).await
    }

    /// The key that it replaces lasts for `overlap`; with none, all earlier keys end. `None` if there is none.
    pub async fn rotate_signing_key(&self, pair: KeyPair, overlap: Duration) -> Result<Option<StoredKey>> {
        self.put_signing_key(pair, Some(overlap)).await
    }

    async fn put_signing_key(&self, pair: KeyPair, overlap: Option<Duration>) -> Result<Option<StoredKey>> {
        let (mut tx, version, earlier) = self.begin_key_change(&pair.name).await?;
        if let Some(repeated) = earlier.iter().find(|key| key.pair.id == pair.id) {
            return Ok(Some(repeated.clone()));
        } else if earlier.is_empty() == overlap.is_some()
            || earlier.iter().any(|key| key.pair.algorithm() != pair.algorithm())
        {
            return Ok(None);
        }
        self.audit(&mut tx, deed(if overlap.is_some() { "signing_key.rotated" } else { "signing_key.created" }, &pair))
            .await?;
        let overlap = overlap.unwrap_or_default();
        for key in earlier.iter().filter(|key| key.retires_at.is_none() || overlap.is_zero()) {
            signing_keys::retire(&mut tx, key.pair.id, self.clock.now() + overlap).await?;
        }
        signing_keys::insert(&mut tx, &self.cipher, &pair, version).await?;
        self.finish_key_change(tx).await.map(|()| Some(StoredKey { pair, retires_at: None }))
    }

    /// With the current key of a name go those before it.
    pub async fn delete_signing_key(&self, pair: &KeyPair) -> Result<()> {
        let (mut tx, _, named) = self.begin_key_change(&pair.name).await?;
        self.audit(&mut tx, deed("signing_key.deleted", pair)).await?;
        let is_current = named.iter().any(|key| key.pair.id == pair.id && key.retires_at.is_none());
        for key in named.iter().filter(|key| is_current || key.pair.id == pair.id) {
            signing_keys::retire(&mut tx, key.pair.id, self.clock.now()).await?;
        }
        self.finish_key_change(tx).await
    }

    /// The names of the providers that webhooks use.
    pub async fn providers_in_use(&self) -> Result<Vec<String>> {
        self.db.providers_in_use().await
    }

    async fn begin_key_change(&self, name: &str) -> Result<(Tx, i64, Vec<StoredKey>)> {
        let (known, mut tx) = (self.signing_keys(false).await?, self.write().await?);
        let version = state::next_config_version(&mut tx).await?;
        let mut keys = signing_keys::all(On::Tx(&mut tx), &self.cipher, &known).await?;
        keys.retain(|key| *key.pair.name == *name);
        Ok((tx, version, keys))
    }

    async fn finish_key_change(&self, mut tx: Tx) -> Result<()> {
        signing_keys::delete_retired(&mut tx, self.clock.now()).await?;
        tx.commit().await?;
        self.key_cache.lock().await.0 = None;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{DAY, Installation, advance, skip};

    #[tokio::test]
    async fn another_nodes_rotation_is_seen_once_the_cache_is_old_and_the_overlap_ends_by_the_clock() -> Result<()> {
        let installation = Installation::new();
        let (signer, other) = (installation.node().await, installation.node().await);
        let pair = async || {
            Ok::<_, StoreError>(other.make_key_pair("own", KeyAlgorithm::Ed25519, None).await?.expect("a pair"))
        };
        other.add_signing_key(pair().await?).await?;
        assert_eq!(signer.signing_keys(false).await?.len(), 1);
        let new = other.rotate_signing_key(pair().await?, DAY).await?.expect("a key to rotate");
        skip(2 * KEPT_FOR).await;
        assert_eq!(signer.signing_keys(false).await?.len(), 2);
        advance(&signer, 2 * DAY);
        assert_eq!(Vec::from_iter(signer.signing_keys(false).await?.iter().map(|key| key.pair.id)), [new.pair.id]);
        Ok(())
    }
}
