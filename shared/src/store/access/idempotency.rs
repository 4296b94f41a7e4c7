//! Rows of `payhook_requests`: what came with an `Idempotency-Key`, and its first answer.

use uuid::Uuid;

use crate::base::crypto::KeyHash;
use crate::base::id;
use crate::base::time::Time;
use crate::store::sql::{Database, Result, Row, Tx};

const PRUNE_ROWS: u64 = 1000;

pub struct StoredRequest {
    pub uid: Uuid,
    pub request_hash: Vec<u8>,
    /// Sealed.
    pub seed: Vec<u8>,
    /// Sealed.
    pub answer: Option<Vec<u8>>,
}

fn read_request(row: &Row) -> Result<StoredRequest> {
    let (uid, request_hash) = (row.get("uid")?, row.get("request_hash")?);
    Ok(StoredRequest { uid, request_hash, seed: row.get("seed")?, answer: row.get("answer")? })
}

/// Stores the request, unless one since `cutoff` has the name. Gives the one that has it now.
pub async fn claim(tx: &mut Tx, name: KeyHash, new: StoredRequest, cutoff: Time) -> Result<StoredRequest> {
    let insert = tx
        .query("INSERT INTO payhook_requests (name, uid, request_hash, seed) VALUES ($1, $2, $3, $4)")
        .push("ON CONFLICT (name) DO UPDATE SET uid = excluded.uid, request_hash = excluded.request_hash,")
        .push("seed = excluded.seed, merchant_id = NULL, answer = NULL WHERE payhook_requests.uid < $5");
    let insert = insert.bind(name.0.to_vec()).bind(new.uid).bind(new.request_hash).bind(new.seed);
    insert.bind(id::first_at(cutoff)).execute(tx).await?;
    read_request(
        &tx.query("SELECT uid, request_hash, seed, answer FROM payhook_requests WHERE name = $1")
            .bind(name.0.to_vec())
            .one(tx)
            .await?,
    )
}

/// Stores the answer unless there is one. Gives the one that stands.
pub async fn answer(tx: &mut Tx, uid: Uuid, merchant_id: Option<&str>, answer: Vec<u8>) -> Result<Option<Vec<u8>>> {
    let sql =
        "UPDATE payhook_requests SET merchant_id = $1, answer = coalesce(answer, $2) WHERE uid = $3 RETURNING answer";
    Ok(tx.query(sql).bind(merchant_id).bind(answer).bind(uid).map(tx, |row| row.get("answer")).await?.pop())
}

/// Frees the name of a request that has no answer.
pub async fn release(tx: &mut Tx, uid: Uuid) -> Result<()> {
    tx.query("DELETE FROM payhook_requests WHERE uid = $1 AND answer IS NULL").bind(uid).execute(tx).await.map(drop)
}

pub async fn delete_of_merchant(tx: &mut Tx, merchant_id: &str) -> Result<()> {
    tx.query("DELETE FROM payhook_requests WHERE merchant_id = $1").bind(merchant_id).execute(tx).await.map(drop)
}

/// True if there may be more.
pub async fn prune(db: &Database, cutoff: Time) -> Result<bool> {
    let old = db.query(format!("SELECT uid FROM payhook_requests WHERE uid < $1 LIMIT {PRUNE_ROWS}"));
    let uids: Vec<Uuid> = old.bind(id::first_at(cutoff)).map(db, |row| row.get("uid")).await?;
    db.delete_among("payhook_requests", "uid", uids).await
}
