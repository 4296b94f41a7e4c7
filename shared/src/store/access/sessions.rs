//! Sessions of the dashboard and portal links, stored as hashes.

use crate::domain::access::mode::Mode;
use std::time::Duration;

use crate::base::crypto::KeyHash;
use crate::base::time::Time;
use crate::domain::access::session::{Pass, PassKind};
use crate::store::sql::{Database, Result, Row, Tx, Value};

const COLUMNS: &str = "key_hash, key_id, role, mode, merchant_id, user_name, return_url, features, expires_at";
const PRUNE_ROWS: u64 = 1000;
/// After its end, so that it can still lead back to the platform.
const KEPT: Duration = Duration::from_secs(7 * 24 * 3600);

fn read_pass(row: &Row) -> Result<Pass> {
    Ok(Pass {
        // A damaged hash matches no key.
        key_hash: KeyHash(row.get::<Vec<u8>>("key_hash")?.try_into().unwrap_or_default()),
        key_id: row.get("key_id")?,
        role: row.name("role")?,
        mode: row.name("mode")?,
        merchant_id: row.get("merchant_id")?,
        user: row.get("user_name")?,
        return_url: row.get("return_url")?,
        features: row.list("features")?,
        expires_at: row.time("expires_at")?,
    })
}

pub async fn insert(tx: &mut Tx, hash: KeyHash, kind: PassKind, pass: &Pass) -> Result<()> {
    let insert = tx
        .query("INSERT INTO dashboard_passes (token_hash, kind, key_hash, role, merchant_id, expires_at, key_id, mode, user_name,")
        .push("return_url, features)")
        .push("VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11)")
        .bind(hash.0.to_vec())
        .bind(kind.as_str())
        .bind(pass.key_hash.0.to_vec())
        .bind(pass.role.as_str())
        .bind(pass.merchant_id.as_deref())
        .bind(pass.expires_at)
        .bind(pass.key_id)
        .bind(pass.mode.as_str())
        .bind(pass.user.as_deref()).bind(pass.return_url.as_deref()).bind(Value::list(&pass.features));
    insert.execute(tx).await.map(drop)
}

pub async fn find(db: &Database, hash: KeyHash, kind: PassKind, now: Time) -> Result<Option<Pass>> {
    let query = db.query(format!(
        "SELECT {COLUMNS} FROM dashboard_passes WHERE token_hash = $1 AND kind = $2 AND expires_at > $3"
    ));
    Ok(query.bind(hash.0.to_vec()).bind(kind.as_str()).bind(now).map(db, read_pass).await?.pop())
}

pub async fn return_url(db: &Database, hash: KeyHash) -> Result<Option<String>> {
    let query = db.query("SELECT return_url FROM dashboard_passes WHERE token_hash = $1").bind(hash.0.to_vec());
    Ok(query.map(db, |row| row.get("return_url")).await?.pop().flatten())
}

pub async fn delete(tx: &mut Tx, hash: KeyHash) -> Result<()> {
    tx.query("DELETE FROM dashboard_passes WHERE token_hash = $1").bind(hash.0.to_vec()).execute(tx).await.map(drop)
}

pub async fn expire(tx: &mut Tx, merchant_id: &str, mode: Mode, users: &[&str], end: Time) -> Result<()> {
    let query = tx.query("UPDATE dashboard_passes SET expires_at = $1 WHERE merchant_id = $2 AND expires_at > $1");
    let query = query.bind(end).bind(merchant_id).and("mode =", mode.only());
    let query = if users.is_empty() { query } else { query.push("AND").one_of("user_name", users.iter().copied()) };
    query.execute(tx).await.map(drop)
}

/// False if there were none.
pub async fn delete_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    Ok(tx.query("DELETE FROM dashboard_passes WHERE merchant_id = $1").bind(merchant_id).execute(tx).await? > 0)
}

/// True if more may have expired.
pub async fn prune(db: &Database, now: Time) -> Result<bool> {
    let expired =
        db.query(format!("SELECT token_hash FROM dashboard_passes WHERE expires_at <= $1 LIMIT {PRUNE_ROWS}"));
    let hashes: Vec<Vec<u8>> = expired.bind(now - KEPT).map(db, |row| row.get("token_hash")).await?;
    db.delete_among("dashboard_passes", "token_hash", hashes).await
}
