//! A dispatcher's lease. One row covers all its lanes, and its id is the fencing token: whoever finds the lease run
//! out deletes the row and frees the lanes, and nothing can be recorded under that id afterwards.

use std::time::Duration;

use crate::base::time::Time;
use crate::store::sql::{Database, Result, Row, Tx};

/// A dispatcher that has not renewed for this long gets no share, and may be gone.
pub const SILENT: Duration = Duration::from_secs(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Session(pub(super) i64);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LeaseLost;

/// A dispatcher, as the others see it.
pub struct Lease {
    pub session: Session,
    pub lanes: usize,
    pub renewed_at: Time,
    pub until: Time,
    pub presence: Option<i64>,
}

/// Checks that the session lives, and keeps it alive until the transaction ends.
pub async fn holds(tx: &mut Tx, session: Session) -> Result<bool> {
    let query = tx.query("SELECT id FROM dispatchers WHERE id = $1").push(tx.dialect().lock_against_deletion());
    Ok(query.bind(session.0).optional(tx).await?.is_some())
}

pub async fn open(
    tx: &mut Tx,
    now: Time,
    until: Time,
    hint_port: Option<u16>,
    presence: Option<i64>,
) -> Result<Session> {
    let session = Session(rand::random_range(1..i64::MAX));
    let query = tx.query(
        "INSERT INTO dispatchers (id, renewed_at, lease_until, lane_count, hint_port, presence) VALUES ($1, $2, $3, 0, $4, $5)",
    );
    query.bind(session.0).bind(now).bind(until).bind(hint_port).bind(presence).execute(tx).await.map(|_| session)
}

/// False if the session is gone.
pub async fn renew(
    tx: &mut Tx,
    session: Session,
    now: Time,
    until: Time,
    trouble: Option<String>,
    presence: Option<i64>,
) -> Result<bool> {
    let query =
        tx.query("UPDATE dispatchers SET renewed_at = $1, lease_until = $2, trouble = $4, presence = $5 WHERE id = $3");
    Ok(query.bind(now).bind(until).bind(session.0).bind(trouble).bind(presence).execute(tx).await? > 0)
}

/// Has the session's lease run out, so that the next turn frees its lanes.
pub async fn expire(tx: &mut Tx, session: Session) -> Result<()> {
    tx.query("UPDATE dispatchers SET renewed_at = 0, lease_until = 0 WHERE id = $1")
        .bind(session.0)
        .execute(tx)
        .await
        .map(drop)
}

pub async fn close(tx: &mut Tx, session: Session) -> Result<()> {
    tx.query("DELETE FROM dispatchers WHERE id = $1").bind(session.0).execute(tx).await.map(drop)
}

/// Closes the others' sessions that have run out, and gives them.
pub async fn close_expired(tx: &mut Tx, own: Session, now: Time) -> Result<Vec<Session>> {
    let gone =
        tx.query("DELETE FROM dispatchers WHERE lease_until < $1 AND id <> $2 RETURNING id").bind(now).bind(own.0);
    gone.map(tx, |row| row.get("id").map(Session)).await
}

pub async fn all(tx: &mut Tx) -> Result<Vec<Lease>> {
    let read = |row: &Row| {
        let (session, lanes) = (Session(row.get("id")?), row.number("lane_count")?);
        Ok(Lease {
            session,
            lanes,
            renewed_at: row.time("renewed_at")?,
            until: row.time("lease_until")?,
            presence: row.get("presence")?,
        })
    };
    tx.query("SELECT id, lane_count, renewed_at, lease_until, presence FROM dispatchers").map(tx, read).await
}

pub async fn count_lanes(tx: &mut Tx, session: Session, lanes: usize) -> Result<()> {
    tx.query("UPDATE dispatchers SET lane_count = $1 WHERE id = $2")
        .bind(lanes)
        .bind(session.0)
        .execute(tx)
        .await
        .map(drop)
}

/// What keeps dispatchers from sending.
pub async fn troubles(db: &Database, now: Time) -> Result<Vec<String>> {
    let query = db.query("SELECT DISTINCT trouble FROM dispatchers WHERE trouble IS NOT NULL AND lease_until > $1");
    query.bind(now).map(db, |row| row.get("trouble")).await
}

/// The loopback ports where dispatchers listen for hints.
pub async fn hint_ports(db: &Database, now: Time) -> Result<Vec<u16>> {
    let query = db.query("SELECT hint_port FROM dispatchers WHERE hint_port IS NOT NULL AND lease_until > $1");
    query.bind(now).map(db, |row| row.number("hint_port")).await
}
