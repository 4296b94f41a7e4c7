//! Making, finding and revoking API keys.

use secrecy::ExposeSecret;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::base::crypto::KeyHash;
use crate::base::page::{Page, Paging};
use crate::domain::access::audit::Deed;
use crate::domain::access::key::{Key, NewKey};
use crate::service::handle::Store;
use crate::store::access::keys;
use crate::store::sql::{Result, Tx};
use crate::store::state;

fn deed(action: &'static str, key: &Key) -> Deed {
    Deed::new(action, key.merchant_id.as_deref(), Some(key.id)).in_mode(key.mode)
}

fn described(key: &Key) -> Value {
    json!({"role": key.role, "mode": key.mode, "name": key.name, "expiresAt": key.expires_at})
}

impl Store {
    /// Has the key's `last_used_at` follow in a moment.
    pub fn note_key_use(&self, key_id: Uuid) {
        self.key_uses.note(key_id, self.clock.now());
    }

    pub fn hash_key(&self, text: &str) -> KeyHash {
        self.cipher.hash(text)
    }

    pub async fn find_key(&self, hash: KeyHash) -> Result<Option<Key>> {
        keys::find(&self.db, hash).await
    }

    pub async fn keys(&self, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Key>> {
        keys::list(&self.db, self.mode, merchant_id, paging).await
    }

    /// The one admin key for both modes that has not expired, unless there are more or none.
    pub async fn only_admin_key(&self) -> Result<Option<Uuid>> {
        let ids = keys::some_admins(&self.db, self.clock.now()).await?;
        Ok(ids.first().copied().filter(|_| ids.len() == 1))
    }

    /// `None` if a key with this text exists.
    pub async fn create_key(&self, key: &NewKey) -> Result<Option<Key>> {
        let mut tx = self.write().await?;
        let created = self.insert_key(&mut tx, key).await?;
        if created.is_some() {
            return tx.commit().await.map(|()| created);
        }
        drop(tx);
        let holder = self.find_key(self.hash_key(key.text.expose_secret())).await?;
        Ok(holder.filter(|holder| Some(holder.id) == self.earlier_id()))
    }

    /// Marks the database as having had its first admin key, and stores `key` if it had none. True if it had none.
    pub async fn issue_first_admin_key(&self, key: Option<&NewKey>) -> Result<bool> {
        let mut tx = self.write().await?;
        let first = state::claim_first_admin_key(&mut tx).await?;
        if let Some(key) = key.filter(|_| first) {
            self.insert_key(&mut tx, key).await?;
        }
        tx.commit().await.map(|()| first)
    }

    async fn insert_key(&self, tx: &mut Tx, key: &NewKey) -> Result<Option<Key>> {
        let (actor, hash) = (self.actor(), self.hash_key(key.text.expose_secret()));
        let maker = actor.key_id.map(|id| id.to_string()).or(actor.name.clone());
        let Some(key) = keys::insert(tx, self.new_id(), key, hash, maker, self.clock.now()).await? else {
            return Ok(None);
        };
        self.audit(tx, deed("key.created", &key).changing(&Value::Null, &described(&key))).await.map(|()| Some(key))
    }

    /// False if there is no such key.
    pub async fn revoke_key(&self, id: Uuid) -> Result<bool> {
        let mut tx = self.write().await?;
        let Some(key) = keys::delete(&mut tx, self.mode, id).await? else { return Ok(false) };
        self.audit(&mut tx, deed("key.revoked", &key).changing(&described(&key), &Value::Null)).await?;
        tx.commit().await.map(|()| true)
    }
}
