//! Which events the archive has. An event is first marked with its file, and the file listed as unwritten; so whoever
//! writes that file after a crash writes the same events under the same name.

use uuid::Uuid;

use super::removal::{self, Range};
use crate::base::id;
use crate::base::time::Time;
use crate::store::sql::{Database, Lock, Result, Row, Tx};

pub const DAY_MS: i64 = 86_400_000;

/// Of the events' data in one file.
const FILE_BYTES: usize = 8 << 20;

#[derive(Clone, Copy)]
pub struct File {
    pub id: Uuid,
    pub first_uid: Uuid,
    last_uid: Uuid,
}

/// Gives a new file some of the range's events that have none and finished before `cutoff`, all of one day.
pub async fn begin_file(tx: &mut Tx, range @ (from, end): Range, cutoff: Time, now: Time) -> Result<Option<File>> {
    tx.lock(Lock::Removal).await?;
    let unfinished = removal::needed(tx, range, cutoff).await?;
    let sql = "SELECT uid, CAST(octet_length(data) AS BIGINT) AS size FROM events WHERE uid >= $1 AND uid < $2 AND archive_file IS NULL";
    let query = tx.query(sql).bind(from).bind(end).but_none_of("uid", unfinished).push("ORDER BY uid");
    let found: Vec<(Uuid, usize)> = query.map(&mut *tx, |row| Ok((row.get("uid")?, row.number("size")?))).await?;
    let Some(&(first_uid, _)) = found.first() else { return Ok(None) };
    let (day_of, mut bytes) = (|uid| id::time_of(uid).0.div_euclid(DAY_MS), 0);
    let fitting = found.into_iter().take_while(|(uid, size)| {
        bytes += size;
        day_of(*uid) == day_of(first_uid) && bytes - size < FILE_BYTES
    });
    let uids = Vec::from_iter(fitting.map(|(uid, _)| uid));
    let file = File { id: id::new(now), first_uid, last_uid: uids.last().copied().unwrap_or(first_uid) };
    tx.query("UPDATE events SET archive_file = $1 WHERE").bind(file.id).one_of("uid", uids).execute(tx).await?;
    let query = tx.query("INSERT INTO payhook_unwritten_files (id, first_uid, last_uid) VALUES ($1, $2, $3)");
    query.bind(file.id).bind(file.first_uid).bind(file.last_uid).execute(tx).await.map(|_| Some(file))
}

pub async fn unwritten(db: &Database) -> Result<Vec<File>> {
    let read =
        |row: &Row| Ok(File { id: row.get("id")?, first_uid: row.get("first_uid")?, last_uid: row.get("last_uid")? });
    db.query("SELECT id, first_uid, last_uid FROM payhook_unwritten_files ORDER BY id").map(db, read).await
}

pub async fn uids_of(db: &Database, file: File) -> Result<Vec<Uuid>> {
    let query = db.query("SELECT uid FROM events WHERE uid >= $1 AND uid <= $2 AND archive_file = $3 ORDER BY uid");
    query.bind(file.first_uid).bind(file.last_uid).bind(file.id).map(db, |row| row.get("uid")).await
}

pub async fn note_written(db: &Database, file: File) -> Result<()> {
    db.delete_among("payhook_unwritten_files", "id", vec![file.id]).await.map(drop)
}

pub async fn note_error(db: &Database, file: File, error: &str) -> Result<()> {
    let query = db.query("UPDATE payhook_unwritten_files SET error = $1 WHERE id = $2");
    query.bind(error).bind(file.id).write_alone(db).await.map(drop)
}

pub async fn oldest_error(db: &Database) -> Result<Option<String>> {
    let query = db.query("SELECT error FROM payhook_unwritten_files WHERE error IS NOT NULL ORDER BY id LIMIT 1");
    Ok(query.map(db, |row| row.get("error")).await?.pop())
}

/// These events are sent again, so the archive must get them once more.
pub async fn reopen(tx: &mut Tx, uids: impl Iterator<Item = Uuid>) -> Result<()> {
    let query = tx.query("UPDATE events SET archive_file = NULL WHERE archive_file IS NOT NULL AND");
    query.one_of("uid", uids).execute(tx).await.map(drop)
}
