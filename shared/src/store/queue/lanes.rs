//! Rows of `lanes`: who owns each webhook's work, and when the unowned is due. Changes need `Lock::Lanes`.

use std::collections::{BTreeSet, HashSet};

use super::leases::Session;
use super::wakeups;
use crate::base::time::Time;
use crate::domain::queue::peers::Peers;
use crate::domain::webhooks::webhook::PULL;
use crate::provider::Providers;
use crate::store::sql::{Database, Lock, Passing, QUEUE, Query, Result, Row, Rows, Tx, own_format, unindexed_number};

pub async fn make_due(tx: &mut Tx, lanes: impl IntoIterator<Item = (i64, Time)>) -> Result<()> {
    let sooner = "(webhook_number) DO UPDATE SET due_at = excluded.due_at WHERE lanes.due_at IS NULL OR lanes.due_at > excluded.due_at";
    let mut rows = Rows::new("lanes", "webhook_number, owner, due_at").on_conflict(sooner);
    lanes.into_iter().for_each(|(number, due_at)| rows.push([number.into(), 0_i64.into(), due_at.into()]));
    rows.insert(tx).await
}

/// Work committed after this reads the queue has a wake-up of its own, which a later turn folds in.
pub async fn release(tx: &mut Tx, session: Session, numbers: Vec<i64>, now: Time) -> Result<()> {
    // A lane that is not active is due only for a test, or to cancel what a deleted webhook left.
    let (queue, latest) = (tx.dialect().by_webhook(QUEUE), tx.dialect().greatest("first, quiet_until, $1"));
    let sql = format!(
        "UPDATE lanes SET owner = 0, due_at = (
            SELECT CASE WHEN first IS NULL THEN NULL WHEN status = 'deleted' THEN $1
                WHEN url = '{PULL}' THEN NULL WHEN first = 0 THEN $1 WHEN status = 'active' THEN {latest} END
            FROM (SELECT status, url, quiet_until, (SELECT min(due_at) {queue} webhook_number = w.number) AS first
                FROM webhooks w WHERE w.number = lanes.webhook_number LIMIT 1) AS lane)
        WHERE {} = $2 AND",
        unindexed_number("owner")
    );
    tx.query(sql).bind(now).bind(session.0).one_of("webhook_number", numbers).execute(tx).await.map(drop)
}

/// Makes the lanes of dispatchers that are gone due for anyone.
pub async fn free(tx: &mut Tx, owners: &[Session], now: Time) -> Result<()> {
    let query = tx.query("UPDATE lanes SET owner = 0, due_at = $1 WHERE").bind(now);
    query.one_of("owner", owners.iter().map(|owner| owner.0)).execute(tx).await.map(drop)
}

/// Gives the session's lanes that were made due while it owned them, or `all` of its lanes, and clears that mark.
/// Each comes with the earliest time at which it may have work.
pub async fn take_flagged(tx: &mut Tx, session: Session, all: bool) -> Result<Vec<(i64, Time)>> {
    let flagged = if all { "" } else { "AND due_at IS NOT NULL" };
    let query =
        tx.query(format!("SELECT webhook_number, due_at FROM lanes WHERE owner = $1 {flagged}")).bind(session.0);
    let read = |row: &Row| Ok((row.get("webhook_number")?, if all { Time(0) } else { row.time("due_at")? }));
    let lanes = query.map(&mut *tx, read).await?;
    if !lanes.is_empty() {
        let clear = tx.query("UPDATE lanes SET due_at = NULL WHERE");
        clear.one_of("webhook_number", lanes.iter().map(|(number, _)| *number)).execute(tx).await?;
    }
    Ok(lanes)
}

/// Adds the condition that this process can serve the lane `l`: it has the provider and the format, or needs neither.
fn servable(query: Query, providers: &Providers) -> Query {
    let names = providers.iter().map(|provider| provider.name());
    let query = query
        .push(&format!("(SELECT status = 'deleted' OR needs_format <= {} AND", own_format()))
        .one_of("provider", names);
    query.push("FROM webhooks WHERE number = l.webhook_number)")
}

/// The unowned lanes that are due, with the time, longest due first.
pub async fn claimable(tx: &mut Tx, providers: &Providers, now: Time, limit: usize) -> Result<Vec<(i64, Time)>> {
    let due = tx.query("SELECT webhook_number, due_at FROM lanes l WHERE owner = 0 AND due_at <= $1 AND");
    let due = servable(due.bind(now).bind(limit), providers).push("ORDER BY due_at LIMIT $2");
    due.map(tx, |row| Ok((row.get("webhook_number")?, row.time("due_at")?))).await
}

pub async fn claim(tx: &mut Tx, session: Session, numbers: &[i64]) -> Result<()> {
    let claim = tx.query("UPDATE lanes SET owner = $1, due_at = NULL WHERE").bind(session.0);
    claim.one_of("webhook_number", numbers.iter().copied()).execute(tx).await.map(drop)
}

/// Claims those of the lanes that nobody owns, in one statement that is its own transaction. Gives their numbers.
pub async fn claim_unowned(
    db: &Database,
    session: Session,
    providers: &Providers,
    numbers: &BTreeSet<i64>,
) -> Result<Vec<i64>> {
    let (mut query, mut wanted) = (db.query("").bind(session.0), Rows::new("l", "webhook_number"));
    numbers.iter().for_each(|number| wanted.push([(*number).into()]));
    let sql = format!(
        "INSERT INTO lanes (webhook_number, owner) SELECT webhook_number, $1 FROM {}
         WHERE (SELECT id FROM dispatchers WHERE id = $1 AND {} {}) IS NOT NULL
            AND coalesce((SELECT owner FROM lanes WHERE webhook_number = l.webhook_number), 0) = 0 AND",
        wanted.bind_as_table(&mut query),
        db.dialect().has_lock(Lock::Lanes),
        db.dialect().lock_against_deletion()
    );
    let query = servable(query.push(&sql), providers).push(
        "ON CONFLICT (webhook_number) DO UPDATE SET owner = excluded.owner, due_at = NULL WHERE lanes.owner = 0
         RETURNING webhook_number",
    );
    query.write_alone(db).await?.iter().map(|row| row.get("webhook_number")).collect()
}

/// The providers that due lanes need, and that are not among these.
pub async fn missing_providers(db: &Database, providers: &Providers, now: Time) -> Result<Vec<String>> {
    let sql = "SELECT DISTINCT (SELECT provider FROM webhooks WHERE number = l.webhook_number) AS provider
        FROM lanes l WHERE owner = 0 AND due_at <= $1 AND NOT";
    let names: Vec<String> = servable(db.query(sql).bind(now), providers).map(db, |row| row.get("provider")).await?;
    Ok(names.into_iter().filter(|name| providers.get(name).is_none()).collect())
}

/// The lanes that may have due work: those that are owned, are due, or are about to be woken.
pub async fn busy(tx: &mut Tx, wakeups_floor: i64, now: Time) -> Result<HashSet<i64>> {
    let lanes = "SELECT webhook_number FROM lanes WHERE owner > 0 UNION ALL SELECT webhook_number FROM
        (SELECT webhook_number FROM lanes WHERE owner = 0 AND due_at <= $1 ORDER BY due_at LIMIT 1000) AS due";
    let lanes: Vec<i64> = tx.query(lanes).bind(now).map(&mut *tx, |row| row.get("webhook_number")).await?;
    Ok(lanes.into_iter().chain(wakeups::peek(tx, wakeups_floor).await?).collect())
}

/// Who is looking, and the times that it judges by.
pub struct Lookout {
    pub session: Session,
    pub origin: i64,
    /// Its own process's wake-ups call for a turn only if they are older.
    pub own_wakeups_before: Time,
    pub lease_now: Time,
    /// A dispatcher counts as a peer if it has renewed since.
    pub renewed_since: Time,
}

pub struct Outlook {
    pub config_version: i64,
    pub paused: bool,
    pub wants_turn: bool,
    pub next_due: Option<Time>,
    pub peers: Peers,
}

/// All that a dispatcher polls for, in one cheap read.
pub async fn look(db: &Database, providers: &Providers, lookout: Lookout) -> Result<Outlook> {
    let sql = "SELECT config_revision, paused_at IS NOT NULL AS paused,
            EXISTS (SELECT 1 FROM lane_wakeups WHERE id >= $6 AND (origin <> $1 OR created_at < $2))
                OR EXISTS (SELECT 1 FROM lanes WHERE owner = $3 AND due_at IS NOT NULL)
                OR EXISTS (SELECT 1 FROM dispatchers WHERE lease_until < $4) AS wants_turn,
            (SELECT count(*) FROM dispatchers WHERE renewed_at > $5 AND id <> $3) AS peers,
            (SELECT CAST(coalesce(sum(lane_count), 0) AS BIGINT) FROM dispatchers WHERE renewed_at > $5 AND id <> $3) AS lanes,
            (SELECT due_at FROM lanes l WHERE owner = 0 AND due_at IS NOT NULL AND";
    let Lookout { session, origin, own_wakeups_before, lease_now, renewed_since } = lookout;
    let query = db.query(sql).bind(origin).bind(own_wakeups_before).bind(session.0).bind(lease_now).bind(renewed_since);
    let query = query.bind(db.floor(Passing::Wakeups));
    let row =
        servable(query, providers).push("ORDER BY due_at LIMIT 1) AS next_due FROM payhook_state").one(db).await?;
    Ok(Outlook {
        config_version: row.get("config_revision")?,
        paused: row.get("paused")?,
        wants_turn: row.get("wants_turn")?,
        next_due: row.optional_time("next_due")?,
        peers: Peers { count: row.number("peers")?, lanes: row.number("lanes")? },
    })
}
