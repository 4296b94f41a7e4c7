//! API keys, stored as hashes.

use secrecy::ExposeSecret;
use uuid::Uuid;

use super::sql::{On, Result, Row, Tx};
use super::{Store, merchants, state};
use crate::crypto::KeyHash;
use crate::id;
use crate::key::{Key, NewKey};
use crate::page::{Page, Paging};

const SELECT: &str = "SELECT id, role, merchant_id, name FROM api_keys";

fn read_key(row: &Row) -> Result<Key> {
    let id = row.get("id")?;
    Ok(Key {
        id,
        role: row.name("role")?,
        merchant_id: row.get("merchant_id")?,
        name: row.get("name")?,
        created_at: id::time_of(id),
    })
}

pub(super) async fn find(on: On<'_>, hash: KeyHash) -> Result<Option<Key>> {
    Ok(on.query(SELECT).push("WHERE hash = $1").bind(hash.0.to_vec()).map(on, read_key).await?.pop())
}

impl Store {
    pub fn hash_key(&self, text: &str) -> KeyHash {
        self.cipher.hash(text)
    }

    pub async fn find_key(&self, hash: KeyHash) -> Result<Option<Key>> {
        find((&self.db).into(), hash).await
    }

    pub async fn keys(&self, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Key>> {
        let query =
            self.db.query(SELECT).push("WHERE TRUE").and("merchant_id =", merchant_id).and("id <", paging.before());
        let keys = query.push(&format!("ORDER BY id DESC LIMIT {}", paging.rows())).map(&self.db, read_key).await?;
        Ok(paging.page(keys, |key| key.id))
    }

    /// `None` if a key with this text exists.
    pub async fn create_key(&self, key: &NewKey) -> Result<Option<Key>> {
        let mut tx = self.db.write().await?;
        let created = self.insert_key(&mut tx, key).await?;
        if created.is_some() {
            tx.commit().await?;
        }
        Ok(created)
    }

    /// Marks the database as having had its first admin key, and stores `key` if it had none. True if it had none.
    pub async fn issue_first_admin_key(&self, key: Option<&NewKey>) -> Result<bool> {
        let mut tx = self.db.write().await?;
        let first = tx.query("UPDATE payhook_state SET admin_key_issued = TRUE WHERE NOT admin_key_issued");
        let first = first.execute(&mut tx).await? > 0;
        if let Some(key) = key.filter(|_| first) {
            self.insert_key(&mut tx, key).await?;
        }
        tx.commit().await.map(|()| first)
    }

    async fn insert_key(&self, tx: &mut Tx, key: &NewKey) -> Result<Option<Key>> {
        let now = self.clock.now();
        merchants::first_use(key.merchant_id.as_deref(), now).insert(tx).await?;
        let query = tx
            .query("INSERT INTO api_keys (id, hash, role, merchant_id, name) VALUES ($1, $2, $3, $4, $5)")
            .push("ON CONFLICT DO NOTHING RETURNING id, role, merchant_id, name")
            .bind(id::new(now))
            .bind(self.hash_key(key.text.expose_secret()).0.to_vec())
            .bind(key.role.as_str())
            .bind(key.merchant_id.as_deref())
            .bind(key.name.as_deref());
        Ok(query.map(tx, read_key).await?.pop())
    }

    /// False if there is no such key.
    pub async fn revoke_key(&self, id: Uuid) -> Result<bool> {
        let mut tx = self.db.write().await?;
        state::next_config_version(&mut tx).await?;
        let found = tx.query("DELETE FROM api_keys WHERE id = $1").bind(id).execute(&mut tx).await? > 0;
        tx.commit().await.map(|()| found)
    }
}
