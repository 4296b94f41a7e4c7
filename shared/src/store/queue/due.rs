//! Reading the due work of lanes that the caller owns. It takes no lock and marks nothing.

use std::collections::HashMap;

use uuid::Uuid;

use super::rows::{self, EVENT_COLUMNS, TEST_DUE_AT};
use crate::base::crypto::Cipher;
use crate::base::time::Time;
use crate::domain::queue::sending::{DueDelivery, INLINE_BYTES};
use crate::domain::webhooks::webhook::PULL;
use crate::store::history::order::blocked;
use crate::store::sql::{Database, QUEUE, Query, Result, Row, Rows};

#[derive(Debug)]
pub struct LaneRead {
    /// Each lane's number, and the version of its webhook that the caller has.
    pub lanes: Vec<(i64, Option<i64>)>,
    /// By lane: the caller knows of all that fell due before this time.
    pub floors: HashMap<i64, Time>,
    /// Deliveries that the caller already has.
    pub held: Vec<Uuid>,
    /// The most deliveries for each lane.
    pub limit: usize,
    /// Whether small events come with their data.
    pub with_data: bool,
}

/// What one lane has.
#[derive(Default)]
pub struct Due {
    /// The webhook's.
    pub version: i64,
    pub deleted: bool,
    pub quiet_until: Option<Time>,
    pub next_due: Option<Time>,
    /// Each with the time when it fell due.
    pub deliveries: Vec<(Time, DueDelivery)>,
    /// How many due rows were read, sendable or not.
    pub rows: usize,
    /// Whether it was read for all that is due, and not for tests alone.
    pub is_open: bool,
    pub last_due: Option<Time>,
    /// When the first fell due that is not among the deliveries.
    pub first_left: Option<Time>,
    /// Some of them wait for an earlier one of their key.
    pub blocked: bool,
    /// Deliveries whose event is gone.
    pub orphans: Vec<Uuid>,
    /// Deliveries that lack their key, having been queued just as the webhook became ordered.
    pub unkeyed: Vec<Uuid>,
}

impl Due {
    fn add(&mut self, number: i64, row: &Row, cipher: &Cipher) -> Result<()> {
        self.version = row.get("version")?;
        self.next_due = row.optional_time("next_due")?;
        self.quiet_until = row.optional_time("quiet_until")?;
        self.deleted = row.get("deleted")?;
        self.is_open = row.time("horizon")? > TEST_DUE_AT;
        let Some(due_at) = row.optional_time("due_at")? else { return Ok(()) };
        self.rows += 1;
        self.last_due = self.last_due.max(Some(due_at));
        if let Some(id) = row.get("orphan")? {
            self.orphans.push(id);
            return Ok(());
        }
        if row.get("blocked")? {
            self.blocked = true;
            self.first_left = Some(self.first_left.map_or(due_at, |first| first.min(due_at)));
            return Ok(());
        }
        let delivery = DueDelivery {
            attempts: row.number("attempts")?,
            step: row.number("step")?,
            replayed: row.get("replayed")?,
            resumes_at: row.optional_time("resumes_at")?,
            ..rows::read_job_with_data(row, cipher, number)?.for_merchant(row.get("owner")?)
        };
        if row.get("unkeyed")? && !delivery.test {
            self.unkeyed.push(delivery.id);
        }
        self.deliveries.push((due_at, delivery));
        Ok(())
    }
}

/// A pull webhook has work only for a read that `is_poll`, and any other only for a dispatcher.
pub async fn read(db: &Database, read: &LaneRead, is_poll: bool, now: Time) -> Result<HashMap<i64, Due>> {
    let mut lanes: HashMap<i64, Due> = HashMap::with_capacity(read.lanes.len());
    if read.lanes.is_empty() {
        return Ok(lanes);
    }
    for row in due_work(db, read, is_poll, now).all(db).await? {
        let number = row.get("number")?;
        lanes.entry(number).or_default().add(number, &row, &db.cipher)?;
    }
    lanes
        .values_mut()
        .for_each(|lane| lane.deliveries.sort_unstable_by_key(|(due_at, delivery)| (*due_at, delivery.id)));
    Ok(lanes)
}

/// The SQL for the time up to which a webhook's deliveries may go, when `$1` is now.
pub fn horizon() -> String {
    format!(
        "CASE WHEN status = 'deleted' THEN -1 WHEN status = 'active' AND reorderings = 0 AND quiet_until <= $1 THEN $1
            ELSE {} END",
        TEST_DUE_AT.0
    )
}

/// One statement, so that each webhook's version is of the same moment as its deliveries.
fn due_work(db: &Database, read: &LaneRead, is_poll: bool, now: Time) -> Query {
    let (horizon, queue) = (horizon(), db.dialect().by_webhook(QUEUE));
    let mut query = db.query("").bind(now).bind(if read.with_data { INLINE_BYTES } else { 0 });
    let mut wanted = Rows::new("wanted", "lane, due_from");
    for (number, _) in &read.lanes {
        wanted.push([(*number).into(), read.floors.get(number).copied().unwrap_or(TEST_DUE_AT).into()]);
    }
    let (wanted, webhook) =
        (wanted.bind_as_table(&mut query), db.dialect().search_for_each("webhooks", "w", "w.number = lane"));
    let lanes = format!(
        "WITH l AS MATERIALIZED (SELECT number, due_from, version, status = 'deleted' AS deleted, ordered,
                CASE WHEN quiet_until > $1 THEN quiet_until END AS quiet_until,
                CASE WHEN (url = '{PULL}') <> {is_poll} THEN -1 ELSE {horizon} END AS horizon,
                CASE status WHEN 'active' THEN
                    (SELECT min(due_at) {queue} webhook_number = w.number AND due_at > $1) END AS next_due
                FROM {wanted} CROSS JOIN {webhook}"
    );
    let mut query = query.push(&lanes);
    let unheld = query.set(read.held.iter().copied()).map_or(String::new(), |held| format!("AND id NOT IN {held}"));
    let due = format!(
        "(SELECT id {queue} webhook_number = l.number AND due_at >= l.due_from AND due_at <= l.horizon {unheld} ORDER BY due_at, id LIMIT {})",
        read.limit
    );
    query.push(&format!(
        ") SELECT l.number, l.version, l.deleted, l.quiet_until, l.next_due, l.horizon,
                q.due_at, q.attempts, q.step, q.resumes_at, q.replayed, q.size, q.merchant_id AS owner,
                l.ordered AND {} AS blocked, l.ordered AND q.ordering_key IS NULL AS unkeyed,
                {EVENT_COLUMNS}, CASE WHEN q.size <= $2 THEN e.data END AS data,
                CASE WHEN e.uid IS NULL OR e.erased_at IS NOT NULL THEN q.id END AS orphan
             FROM l LEFT JOIN delivery_queue q ON {} LEFT JOIN events e ON e.uid = q.event_uid",
        blocked(),
        db.dialect().among("q.id", &due)
    ))
}
