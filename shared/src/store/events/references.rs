//! The index of references: blocks of entries, each the hash of a reference and its event's uid.
//!
//! A B-tree by hash would have every event write a page of its own. So a commit appends one block to the bucket
//! `NEW`, and in bulk those are dealt out by hash among the others. A search reads two buckets.
//! Where payloads are sealed the hashes are keyed, and have a second row of buckets.

use std::collections::BTreeMap;

use uuid::Uuid;

use crate::base::crypto::Sealer;
use crate::store::sql::{Database, Lock, On, Result, Row, Rows, Tx};

const NEW: i64 = 256;
/// Is added to the bucket of a keyed hash.
const KEYED: i64 = NEW + 1;
const ENTRY_BYTES: usize = 24;

/// Dealing out waits for this many blocks or bytes, so that its own blocks are not tiny.
const FULL_BLOCKS: usize = 2000;
const FULL_BYTES: usize = 1 << 20;

const BLOCKS_A_READ: usize = 256;

type Entry = [u8; ENTRY_BYTES];

fn uid_of(entry: &Entry) -> Uuid {
    Uuid::from_slice(&entry[8..]).unwrap_or_default()
}

fn entries(row: &Row) -> Result<&[Entry]> {
    Ok(row.get::<&[u8]>("entries")?.as_chunks().0)
}

fn blocks(buckets: impl IntoIterator<Item = (i64, Vec<Entry>)>) -> Rows {
    // A last uid is taken only by entries for the same event, after a step that was tried twice.
    let mut rows = Rows::new("payhook_references", "bucket, last_uid, first_uid, entries").on_conflict("DO NOTHING");
    for (bucket, entries) in buckets {
        if let Some((first, last)) = entries.iter().map(uid_of).min().zip(entries.iter().map(uid_of).max()) {
            rows.push([bucket.into(), last.into(), first.into(), entries.into_flattened().into()]);
        }
    }
    rows
}

/// The block that indexes these hashes.
pub fn new_block(references: impl IntoIterator<Item = (u64, Uuid)>, sealer: Option<&Sealer>) -> Rows {
    let entry = |(hash, uid): (u64, Uuid)| {
        let mut entry = [0; ENTRY_BYTES];
        entry[..8].copy_from_slice(&sealer.map_or(hash, |sealer| sealer.disguise(hash)).to_be_bytes());
        entry[8..].copy_from_slice(uid.as_bytes());
        entry
    };
    blocks([(NEW + sealer.map_or(0, |_| KEYED), references.into_iter().map(entry).collect())])
}

/// True if it did, and so more may be waiting.
pub async fn deal_out(db: &Database) -> Result<bool> {
    let first = db.cipher.sealer().map_or(0, |_| KEYED);
    let sizes = db.query(
        "SELECT last_uid, length(entries) + CAST(0 AS BIGINT) AS size FROM payhook_references WHERE bucket = $1",
    );
    let sizes = sizes.bind(first + NEW).push(&format!("ORDER BY last_uid LIMIT {FULL_BLOCKS}"));
    let (mut taken, mut bytes) = (Vec::new(), 0);
    for row in sizes.all(db).await? {
        if bytes < FULL_BYTES {
            bytes += row.number::<usize>("size")?;
            taken.push(row.get::<Uuid>("last_uid")?);
        }
    }
    if taken.len() < FULL_BLOCKS && bytes < FULL_BYTES {
        return Ok(false);
    }
    let (mut tx, mut buckets) = (db.write().await?, BTreeMap::<i64, Vec<Entry>>::new());
    if !tx.try_lock(Lock::References).await? {
        return Ok(false);
    }
    let delete = tx.query(
        "DELETE FROM payhook_references WHERE bucket = $1 AND last_uid >= $2 AND last_uid <= $3 RETURNING entries",
    );
    for row in delete.bind(first + NEW).bind(taken.first().copied()).bind(taken.last().copied()).all(&mut tx).await? {
        entries(&row)?.iter().for_each(|entry| buckets.entry(first + i64::from(entry[0])).or_default().push(*entry));
    }
    blocks(buckets).insert(&mut tx).await?;
    tx.commit().await.map(|()| true)
}

/// The newest events with this hash, strictly between two uids. Some may have been deleted.
pub async fn newest(
    mut on: On<'_>,
    hash: u64,
    sealer: Option<&Sealer>,
    (start, end): (Uuid, Uuid),
    limit: usize,
) -> Result<Vec<Uuid>> {
    let forms = [(0, hash)].into_iter().chain(sealer.map(|sealer| (KEYED, sealer.disguise(hash))));
    let forms = Vec::from_iter(forms.map(|(first, hash)| (first, hash.to_be_bytes())));
    let (buckets, mut uids) = (
        forms.into_iter().flat_map(|(first, hash)| [(first + NEW, hash), (first + i64::from(hash[0]), hash)]),
        Vec::new(),
    );
    // In this order, what is dealt out meanwhile is found twice and not never.
    for (bucket, hash) in Vec::from_iter(buckets) {
        let mut before = Uuid::max();
        while uids.len() < limit || uids.last().is_some_and(|oldest| *oldest < before) {
            let query = on.query("SELECT last_uid, entries FROM payhook_references");
            let query = query.push("WHERE bucket = $1 AND last_uid > $2 AND last_uid < $3 AND first_uid < $4 AND");
            let query = query
                .push(&on.dialect().holds_bytes("entries", "$5"))
                .push(&format!("ORDER BY last_uid DESC LIMIT {BLOCKS_A_READ}"));
            let rows = query.bind(bucket).bind(start).bind(before).bind(end).bind(hash.to_vec()).all(&mut on).await?;
            for row in &rows {
                let found = entries(row)?.iter().filter(|entry| entry.starts_with(&hash)).map(uid_of);
                uids.extend(found.filter(|uid| start < *uid && *uid < end));
                before = row.get("last_uid")?;
            }
            uids.sort_unstable_by(|a, b| b.cmp(a));
            uids.dedup();
            uids.truncate(limit);
            if rows.len() < BLOCKS_A_READ {
                break;
            }
        }
    }
    Ok(uids)
}

/// Deletes the blocks whose events all came before `oldest`.
pub async fn prune(tx: &mut Tx, oldest: Uuid) -> Result<()> {
    let query = tx.query("DELETE FROM payhook_references WHERE last_uid < $1 AND").bind(oldest);
    query.one_of("bucket", 0..=KEYED + NEW).execute(tx).await.map(drop)
}

/// Deletes blocks of hashes that are not keyed. False if there are none.
pub async fn drop_some_plain(tx: &mut Tx) -> Result<bool> {
    tx.lock(Lock::References).await?;
    let first = tx.query("SELECT bucket FROM payhook_references WHERE bucket <= $1 ORDER BY bucket LIMIT 1").bind(NEW);
    let Some(bucket) = first.map(&mut *tx, |row| row.get::<i64>("bucket")).await?.pop() else { return Ok(false) };
    tx.query("DELETE FROM payhook_references WHERE bucket = $1").bind(bucket).execute(tx).await.map(|_| true)
}
