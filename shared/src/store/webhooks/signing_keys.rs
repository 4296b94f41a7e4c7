//! Private keys, sealed.

use uuid::Uuid;

use crate::base::crypto::Cipher;
use crate::base::time::Time;
use crate::domain::webhooks::signing_key::StoredKey;
use crate::provider::KeyPair;
use crate::store::sql::{On, Result, Row, StoreError, Tx};

/// Oldest first. A key that is among `known` is not unsealed and checked again, which for RSA is slow.
pub async fn all(on: On<'_>, cipher: &Cipher, known: &[StoredKey]) -> Result<Vec<StoredKey>> {
    let read = |row: &Row| {
        let (id, name): (Uuid, &str) = (row.get("id")?, row.get("name")?);
        let open = |livemode, id: Uuid, sealed: &[u8]| {
            let pair = known.iter().find_map(|key| key.pair.for_mode(livemode).filter(|pair| pair.id == id)).cloned();
            let pair = pair.or_else(|| KeyPair::from_der(id, name, &cipher.open(sealed, id.as_bytes())?));
            pair.ok_or_else(|| StoreError::Unreadable(format!("the signing key {id}")))
        };
        let mut pair = open(true, id, row.get("private_key")?)?;
        if let Some(sealed) = row.get("test_private_key")? {
            pair = pair.beside(open(false, KeyPair::twin_id(id), sealed)?);
        }
        Ok(StoredKey { pair, retires_at: row.optional_time("retires_at")? })
    };
    on.query("SELECT id, name, private_key, test_private_key, retires_at FROM payhook_signing_keys ORDER BY version")
        .map(on, read)
        .await
}

fn seal(cipher: &Cipher, pair: &KeyPair) -> Result<Vec<u8>> {
    let der = pair.private_der().ok_or_else(|| StoreError::Unreadable("a new signing key".into()))?;
    Ok(cipher.seal(&der, pair.id.as_bytes()))
}

pub async fn insert(tx: &mut Tx, cipher: &Cipher, pair: &KeyPair, version: i64) -> Result<()> {
    let query = tx.query("INSERT INTO payhook_signing_keys (id, version, name, private_key) VALUES ($1, $2, $3, $4)");
    query.bind(pair.id).bind(version).bind(&*pair.name).bind(seal(cipher, pair)?).execute(tx).await?;
    add_twin(tx, cipher, pair).await
}

/// Stores the pair's twin, unless another process has been first with its own.
pub async fn add_twin(tx: &mut Tx, cipher: &Cipher, pair: &KeyPair) -> Result<()> {
    let Some(twin) = pair.for_mode(false) else { return Ok(()) };
    let sql = "UPDATE payhook_signing_keys SET test_private_key = $1 WHERE id = $2 AND test_private_key IS NULL";
    tx.query(sql).bind(seal(cipher, twin)?).bind(pair.id).execute(tx).await.map(drop)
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
