//! Rows of `payhook_jobs`.

pub mod candidates;
pub mod recovery;

use uuid::Uuid;

use super::sql::{Database, On, Result, Row, Tx, unindexed_text};
use crate::base::id;
use crate::base::page::Paging;
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;

const COLUMNS: &str = "id, owner, kind, steps, stopped, state";
const PRUNE_ROWS: u64 = 1000;

pub struct StoredJob {
    pub id: Uuid,
    /// `None` once it has ended.
    pub owner: Option<String>,
    pub kind: String,
    pub steps: i64,
    pub stopped: bool,
    /// JSON.
    pub state: String,
}

fn read_job(row: &Row) -> Result<StoredJob> {
    let (id, owner, kind) = (row.get("id")?, row.get("owner")?, row.get("kind")?);
    Ok(StoredJob { id, owner, kind, steps: row.get("steps")?, stopped: row.get("stopped")?, state: row.get("state")? })
}

/// Does nothing if a job has this id.
pub async fn insert(tx: &mut Tx, id: Uuid, owner: &str, kind: &str, state: String) -> Result<()> {
    let sql =
        "INSERT INTO payhook_jobs (id, owner, kind, steps, state) VALUES ($1, $2, $3, 0, $4) ON CONFLICT DO NOTHING";
    tx.query(sql).bind(id).bind(owner).bind(kind).bind(state).execute(tx).await.map(drop)
}

pub async fn find(db: &Database, id: Uuid) -> Result<Option<StoredJob>> {
    Ok(db.query(format!("SELECT {COLUMNS} FROM payhook_jobs WHERE id = $1")).bind(id).map(db, read_job).await?.pop())
}

/// The one job of an owner that may run: the one that has begun, or else the oldest.
pub async fn first_of(db: &Database, owner: &str) -> Result<Option<StoredJob>> {
    let query = db.query(format!(
        "SELECT {COLUMNS} FROM payhook_jobs WHERE owner = $1 AND owner IS NOT NULL ORDER BY steps DESC, id LIMIT 1"
    ));
    Ok(query.bind(owner).map(db, read_job).await?.pop())
}

/// The next owner after this one that has a job.
pub async fn next_owner(db: &Database, after: &str) -> Result<Option<String>> {
    let query =
        db.query("SELECT owner FROM payhook_jobs WHERE owner > $1 AND owner IS NOT NULL ORDER BY owner LIMIT 1");
    Ok(query.bind(after).map(db, |row| row.get("owner")).await?.pop())
}

/// Those whose owner starts with a control character.
pub async fn with_owner_mark(db: &Database, mark: char) -> Result<Vec<StoredJob>> {
    let query =
        db.query(format!("SELECT {COLUMNS} FROM payhook_jobs WHERE owner > $1 AND owner < $2 AND owner IS NOT NULL"));
    query.bind(mark.to_string()).bind(char::from(mark as u8 + 1).to_string()).map(db, read_job).await
}

pub async fn count_of(on: On<'_>, owner: &str) -> Result<usize> {
    let query = on.query("SELECT count(*) AS jobs FROM payhook_jobs WHERE owner = $1 AND owner IS NOT NULL");
    query.bind(owner).one(on).await?.number("jobs")
}

/// Takes the job's next step for this transaction. False if another has taken it since the job was read.
pub async fn claim_step(tx: &mut Tx, job: &StoredJob) -> Result<bool> {
    if job.steps == 0 {
        // Another process may have begun a job of the same owner before it could see this one.
        let all = tx.query("SELECT steps FROM payhook_jobs WHERE owner = $1 AND owner IS NOT NULL ORDER BY id");
        let all = all.bind(job.owner.as_deref()).push(&tx.dialect().lock_for_change("payhook_jobs"));
        if all.map(&mut *tx, |row| row.get::<i64>("steps")).await?.iter().any(|steps| *steps > 0) {
            return Ok(false);
        }
    }
    let query = tx.query("UPDATE payhook_jobs SET steps = steps + 1 WHERE id = $1 AND steps = $2");
    Ok(query.bind(job.id).bind(job.steps).execute(tx).await? > 0)
}

/// No `owner` ends the job.
pub async fn save(tx: &mut Tx, id: Uuid, owner: Option<&str>, state: String) -> Result<()> {
    let query = tx.query("UPDATE payhook_jobs SET owner = $1, state = $2 WHERE id = $3");
    query.bind(owner).bind(state).bind(id).execute(tx).await.map(drop)
}

/// Has the job show in lists. False if it does already.
pub async fn list_for(tx: &mut Tx, id: Uuid, merchant_id: Option<&str>, mode: Mode) -> Result<bool> {
    let query = tx.query("UPDATE payhook_jobs SET merchant_id = $1, mode = $2 WHERE id = $3 AND mode IS NULL");
    Ok(query.bind(merchant_id.unwrap_or_default()).bind(mode.as_str()).bind(id).execute(tx).await? > 0)
}

/// The rows for a page of the jobs that people started, or the one with this id.
pub async fn listed(
    db: &Database,
    scope: &Scope,
    mode: Mode,
    id: Option<Uuid>,
    paging: Paging,
) -> Result<Vec<StoredJob>> {
    let query = db
        .query(format!("SELECT {COLUMNS} FROM payhook_jobs WHERE merchant_id IS NOT NULL"))
        .and("mode =", mode.only());
    let query = query.and("id =", id).and("id <", Some(paging.before().unwrap_or(Uuid::max())));
    query.newest_of_merchant(scope.merchant_id(), "id", paging.rows()).map(db, read_job).await
}

/// Gives the job and its mode, unless it had ended. A step that is under way then commits nothing.
pub async fn stop(tx: &mut Tx, id: Uuid) -> Result<Option<(StoredJob, Mode)>> {
    let sql = format!(
        "UPDATE payhook_jobs SET owner = NULL, stopped = TRUE, steps = steps + 1 WHERE id = $1 AND {} IS NOT NULL RETURNING {COLUMNS}, mode",
        unindexed_text("owner")
    );
    Ok(tx.query(sql).bind(id).map(tx, |row| Ok((read_job(row)?, row.name("mode")?))).await?.pop())
}

/// Also deletes those that show in lists.
pub async fn end_all_of(tx: &mut Tx, owner: &str) -> Result<()> {
    let own = format!(
        "(SELECT id FROM payhook_jobs WHERE {} AND merchant_id IS NOT NULL ORDER BY merchant_id, id)",
        tx.dialect().leading("merchant_id", "$1")
    );
    tx.query("DELETE FROM payhook_jobs WHERE").push(&tx.dialect().among("id", &own)).bind(owner).execute(tx).await?;
    let query =
        tx.query("UPDATE payhook_jobs SET owner = NULL, steps = steps + 1 WHERE owner = $1 AND owner IS NOT NULL");
    query.bind(owner).execute(tx).await.map(drop)
}

/// Deletes jobs from before `cutoff` that have ended: those that show in lists too, if `listed`. True if there may be more.
pub async fn prune(db: &Database, cutoff: Time, listed: bool) -> Result<bool> {
    let ended = format!(
        "SELECT id FROM payhook_jobs WHERE id < $1 AND {} IS NULL AND ($2 OR mode IS NULL) LIMIT {PRUNE_ROWS}",
        unindexed_text("owner")
    );
    let ids: Vec<Uuid> = db.query(ended).bind(id::first_at(cutoff)).bind(listed).map(db, |row| row.get("id")).await?;
    db.delete_among("payhook_jobs", "id", ids).await
}
