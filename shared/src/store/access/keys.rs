//! API keys, stored as hashes.

use secrecy::ExposeSecret;
use uuid::Uuid;

use crate::base::crypto::KeyHash;
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::key::{Key, NewKey};
use crate::domain::access::mode::Mode;
use crate::store::merchants;
use crate::store::sql::{Database, Result, Row, Tx};

const COLUMNS: &str = "id, role, merchant_id, mode, name, hint, created_by, last_used_at, expires_at";

fn read_key(row: &Row) -> Result<Key> {
    let id = row.get("id")?;
    Ok(Key {
        id,
        role: row.name("role")?,
        merchant_id: row.get("merchant_id")?,
        mode: row.name("mode")?,
        name: row.get("name")?,
        hint: row.get("hint")?,
        created_by: row.get("created_by")?,
        last_used_at: row.optional_time("last_used_at")?,
        expires_at: row.optional_time("expires_at")?,
        created_at: id::time_of(id),
    })
}

pub async fn find(db: &Database, hash: KeyHash) -> Result<Option<Key>> {
    Ok(db
        .query(format!("SELECT {COLUMNS} FROM api_keys WHERE key_hash = $1"))
        .bind(hash.0.to_vec())
        .map(db, read_key)
        .await?
        .pop())
}

pub async fn list(db: &Database, mode: Mode, merchant_id: Option<&str>, paging: Paging) -> Result<Page<Key>> {
    let query = db
        .query(format!("SELECT {COLUMNS} FROM api_keys WHERE TRUE"))
        .and("mode =", mode.only())
        .and("id <", paging.before());
    let keys = query.newest_of_merchant(merchant_id, "id", paging.rows()).map(db, read_key).await?;
    Ok(paging.page(keys, |key| key.id))
}

/// `None` if a key with this hash exists.
pub async fn insert(
    tx: &mut Tx,
    id: Uuid,
    key: &NewKey,
    hash: KeyHash,
    maker: Option<String>,
    now: Time,
) -> Result<Option<Key>> {
    let text = key.text.expose_secret();
    if let Some(merchant_id) = &key.merchant_id {
        merchants::admit(tx, merchant_id, now).await?;
    }
    let query = tx
        .query("INSERT INTO api_keys (id, key_hash, role, merchant_id, name, mode, hint, created_by, expires_at)")
        .push("VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) ON CONFLICT DO NOTHING RETURNING")
        .push(COLUMNS)
        .bind(id)
        .bind(hash.0.to_vec())
        .bind(key.role.as_str())
        .bind(key.merchant_id.as_deref())
        .bind(key.name.as_deref())
        .bind(key.mode.as_str())
        .bind(text.get(text.len().saturating_sub(4)..))
        .bind(maker)
        .bind(key.expires_at);
    Ok(query.map(tx, read_key).await?.pop())
}

/// Gives the key, if there was one.
pub async fn delete(tx: &mut Tx, mode: Mode, id: Uuid) -> Result<Option<Key>> {
    let query = tx.query("DELETE FROM api_keys WHERE id = $1").bind(id).and("mode =", mode.only());
    Ok(query.push("RETURNING").push(COLUMNS).map(tx, read_key).await?.pop())
}

pub async fn note_use(tx: &mut Tx, id: Uuid, at: Time) -> Result<()> {
    let query = tx.query("UPDATE api_keys SET last_used_at = $1 WHERE id = $2 AND coalesce(last_used_at, 0) < $1");
    query.bind(at).bind(id).execute(tx).await.map(drop)
}

pub async fn delete_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<()> {
    tx.query("DELETE FROM api_keys WHERE merchant_id = $1").bind(merchant_id).execute(tx).await.map(drop)
}

/// Up to two admin keys for both modes that have not expired.
pub async fn some_admins(db: &Database, now: Time) -> Result<Vec<Uuid>> {
    let sql = "SELECT id FROM api_keys WHERE merchant_id IS NULL AND role = 'admin' AND mode = 'both'
        AND (expires_at IS NULL OR expires_at > $1) LIMIT 2";
    db.query(sql).bind(now).map(db, |row| row.get("id")).await
}
