//! Private keys, sealed.

use uuid::Uuid;

use crate::base::crypto::Cipher;
use crate::base::time::Time;
use crate::domain::signing_key::StoredKey;
use crate::provider::KeyPair;
use crate::store::sql::{On, Result, Row, StoreError, Tx};

/// Oldest first. A key that is among `known` is not unsealed and checked again, which for RSA is slow.
pub async fn all(on: On<'_>, cipher: &Cipher, known: &[StoredKey]) -> Result<Vec<StoredKey>> {
    let read = |row: &Row| {
        let (id, name, sealed): (Uuid, &str, &[u8]) = (row.get("id")?, row.get("name")?, row.get("private_key")?);
        let pair = known.iter().find(|key| key.pair.id == id).map(|key| key.pair.clone());
        let pair = pair.or_else(|| KeyPair::from_der(id, name, &cipher.open(sealed, id.as_bytes())?));
        let pair = pair.ok_or_else(|| StoreError::Unreadable(format!("the signing key {id}")))?;
        Ok(StoredKey { pair, retires_at: row.optional_time("retires_at")? })
    };
    on.query("SELECT id, name, private_key, retires_at FROM payhook_signing_keys ORDER BY version").map(on, read).await
}

pub async fn insert(tx: &mut Tx, cipher: &Cipher, pair: &KeyPair, version: i64) -> Result<()> {
    let der = pair.private_der().ok_or_else(|| StoreError::Unreadable("a new signing key".into()))?;
    let query = tx.query("INSERT INTO payhook_signing_keys (id, version, name, private_key) VALUES ($1, $2, $3, $4)");
    query
        .bind(pair.id)
        .bind(version)
        .bind(&*pair.name)
        .bind(cipher.seal(&der, pair.id.as_bytes()))
        .execute(tx)
        .await
        .map(drop)
}

pub async fn retire(tx: &mut Tx, id: Uuid, at: Time) -> Result<()> {
    tx.query("UPDATE payhook_signing_keys SET retires_at = $1 WHERE id = $2")
        .bind(at)
        .bind(id)
        .execute(tx)
        .await
        .map(drop)
}

pub async fn delete_retired(tx: &mut Tx, now: Time) -> Result<()> {
    tx.query("DELETE FROM payhook_signing_keys WHERE retires_at <= $1").bind(now).execute(tx).await.map(drop)
}

pub async fn delete_all(tx: &mut Tx) -> Result<()> {
    tx.query("DELETE FROM payhook_signing_keys").execute(tx).await.map(drop)
}
