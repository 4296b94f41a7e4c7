//! Sessions of the dashboard and portal links, stored as hashes.

use super::Store;
use super::sql::{Result, Row};
use crate::crypto::KeyHash;
use crate::key::Role;
use crate::time::Time;

const PRUNE_ROWS: u64 = 1000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum PassKind {
    Link,
    Session,
}

impl PassKind {
    fn as_str(self) -> &'static str {
        match self {
            PassKind::Link => "link",
            PassKind::Session => "session",
        }
    }
}

/// What the holder of a token may do, for as long as the key behind it is good.
#[derive(Debug, Clone)]
pub struct Pass {
    pub key_hash: KeyHash,
    pub role: Role,
    pub merchant_id: Option<String>,
    pub expires_at: Time,
}

fn read_pass(row: &Row) -> Result<Pass> {
    Ok(Pass {
        // A damaged hash matches no key.
        key_hash: KeyHash(row.get::<Vec<u8>>("key_hash")?.try_into().unwrap_or_default()),
        role: row.name("role")?,
        merchant_id: row.get("merchant_id")?,
        expires_at: row.time("expires_at")?,
    })
}

impl Store {
    /// Gives the token, which is not stored.
    pub async fn issue_pass(&self, kind: PassKind, pass: &Pass) -> Result<String> {
        let token = hex::encode(rand::random::<[u8; 32]>());
        let mut tx = self.db.write().await?;
        let insert = tx
            .query("INSERT INTO dashboard_passes (hash, kind, key_hash, role, merchant_id, expires_at)")
            .push("VALUES ($1, $2, $3, $4, $5, $6)")
            .bind(self.hash_key(&token).0.to_vec())
            .bind(kind.as_str())
            .bind(pass.key_hash.0.to_vec())
            .bind(pass.role.as_str())
            .bind(pass.merchant_id.as_deref())
            .bind(pass.expires_at);
        insert.execute(&mut tx).await?;
        tx.commit().await.map(|()| token)
    }

    /// `None` if it is unknown or has expired. The caller must still check its key.
    pub async fn find_pass(&self, kind: PassKind, token: &str) -> Result<Option<Pass>> {
        let query = self.db.query("SELECT * FROM dashboard_passes WHERE hash = $1 AND kind = $2 AND expires_at > $3");
        let query = query.bind(self.hash_key(token).0.to_vec()).bind(kind.as_str()).bind(self.clock.now());
        Ok(query.map(&self.db, read_pass).await?.pop())
    }

    pub async fn end_pass(&self, token: &str) -> Result<()> {
        let mut tx = self.db.write().await?;
        let delete = tx.query("DELETE FROM dashboard_passes WHERE hash = $1").bind(self.hash_key(token).0.to_vec());
        delete.execute(&mut tx).await?;
        tx.commit().await
    }

    /// True if more may have expired.
    pub(super) async fn prune_passes(&self) -> Result<bool> {
        let expired = format!("SELECT hash FROM dashboard_passes WHERE expires_at <= $1 LIMIT {PRUNE_ROWS}");
        let now = self.clock.now();
        if self.db.query(&expired).bind(now).all(&self.db).await?.is_empty() {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        let delete = tx.query(format!("DELETE FROM dashboard_passes WHERE hash IN ({expired})")).bind(now);
        let deleted = delete.execute(&mut tx).await?;
        tx.commit().await.map(|()| deleted == PRUNE_ROWS)
    }
}
