//! Reading the due work of lanes that the caller owns. It takes no lock and marks nothing.

use std::collections::HashMap;

use uuid::Uuid;

use crate::store::Store;
use crate::store::ordering::BLOCKED;
use crate::store::queue::{EVENT_COLUMNS, INLINE_BYTES, Job, QUEUE, TEST_DUE_AT, from_where};
use crate::store::sql::{Query, Result, Row};
use crate::time::Time;
use crate::webhook::Webhook;

#[derive(Debug)]
pub struct LaneRead {
    /// Each lane's number, and the version of its webhook that the caller has.
    pub lanes: Vec<(i64, Option<i64>)>,
    /// Deliveries that the caller already has.
    pub held: Vec<Uuid>,
    /// The most jobs for each lane.
    pub limit: usize,
    /// Whether small events come with their data.
    pub with_data: bool,
}

/// Comes for each lane asked about, unless its webhook is gone or unreadable.
#[derive(Debug, Default)]
pub struct LaneWork {
    pub version: i64,
    /// Set if the caller's version is not the present one.
    pub webhook: Option<Webhook>,
    /// Soonest due first.
    pub jobs: Vec<Job>,
    /// More may be due now.
    pub more: bool,
    /// When the next delivery that is not yet due will be.
    pub next_due: Option<Time>,
}

#[derive(Default)]
struct Found {
    work: LaneWork,
    due_times: Vec<Time>,
    rows: usize,
    blocked: bool,
    deleted: bool,
    /// Deliveries whose event is gone.
    orphans: Vec<Uuid>,
}

impl Found {
    fn add(&mut self, number: i64, row: &Row) -> Result<()> {
        self.work.version = row.get("version")?;
        self.work.next_due = row.optional_time("next_due")?;
        self.deleted = row.get("deleted")?;
        let Some(due_at) = row.optional_time("due_at")? else { return Ok(()) };
        self.rows += 1;
        if let Some(id) = row.get("orphan")? {
            self.orphans.push(id);
            return Ok(());
        }
        if row.get("blocked")? {
            self.blocked = true;
            return Ok(());
        }
        self.due_times.push(due_at);
        self.work.jobs.push(Job {
            attempts: row.number("attempts")?,
            step: row.number("step")?,
            replayed: row.get("replayed")?,
            data: row.get::<Option<&str>>("data")?.map(Into::into),
            ..Job::of_event_row(row, number)?
        });
        Ok(())
    }
}

impl Store {
    pub async fn read_lanes(&self, read: LaneRead) -> Result<HashMap<i64, LaneWork>> {
        let mut found: HashMap<i64, Found> = HashMap::with_capacity(read.lanes.len());
        for row in self.due_work(&read).all(&self.db).await? {
            let number = row.get("number")?;
            found.entry(number).or_default().add(number, &row)?;
        }
        let outdated = read
            .lanes
            .iter()
            .filter(|(number, known)| found.get(number).is_some_and(|lane| Some(lane.work.version) != *known));
        let outdated: Vec<i64> = outdated.map(|(number, _)| *number).collect();
        if !outdated.is_empty() {
            let mut webhooks: HashMap<i64, Webhook> = self
                .webhooks_by_number(outdated.clone())
                .await?
                .into_iter()
                .map(|webhook| (webhook.number, webhook))
                .collect();
            for number in outdated {
                match (webhooks.remove(&number), found.get_mut(&number)) {
                    (Some(webhook), Some(lane)) => lane.work.webhook = Some(webhook),
                    _ => drop(found.remove(&number)),
                }
            }
        }
        let mut lanes = HashMap::with_capacity(found.len());
        for (number, Found { mut work, due_times, rows, blocked, deleted, orphans }) in found {
            let mut jobs: Vec<(Time, Job)> = due_times.into_iter().zip(work.jobs).collect();
            jobs.sort_unstable_by_key(|(due_at, job)| (*due_at, job.id));
            work.jobs = jobs.into_iter().map(|(_, job)| job).collect();
            work.more = rows >= read.limit;
            if work.webhook.as_ref().is_some_and(|webhook| webhook.version != work.version) {
                // It changed again between the two reads, perhaps by one of these being cancelled.
                (work.jobs, work.more) = (Vec::new(), true);
            } else if deleted {
                work.more = self.cancel_some(number).await?;
            } else if !orphans.is_empty() {
                tracing::warn!(?orphans, "cancelling deliveries whose event is gone");
                work.more = self.cancel_unsendable(orphans).await.map(|()| true)?;
            } else if blocked && (work.more || (work.jobs.is_empty() && work.next_due.is_some())) {
                // Parking is a write, so it waits until blocked rows fill a read or have a long wait ahead.
                self.park_blocked(number).await?;
            }
            lanes.insert(number, work);
        }
        Ok(lanes)
    }

    /// One statement, so that each webhook's version is of the same moment as its jobs.
    fn due_work(&self, read: &LaneRead) -> Query {
        let (test_due_at, queue) = (TEST_DUE_AT.0, from_where(self.db.engine(), QUEUE));
        let lanes = format!(
            "WITH l AS MATERIALIZED (SELECT number, version, status = 'deleted' AS deleted,
                CASE status WHEN 'active' THEN $1 WHEN 'deleted' THEN -1 ELSE {test_due_at} END AS horizon,
                CASE status WHEN 'active' THEN
                    (SELECT min(due_at) {queue} webhook_number = w.number AND due_at > $1) END AS next_due
                FROM webhooks w WHERE"
        );
        let query = self.db.query(lanes).bind(self.clock.now()).bind(if read.with_data { INLINE_BYTES } else { 0 });
        let mut query = query.one_of("number", read.lanes.iter().map(|(number, _)| *number));
        let unheld = query.set(read.held.iter().copied()).map_or(String::new(), |held| format!("AND id NOT IN {held}"));
        let due = format!(
            "(SELECT id {queue} webhook_number = l.number AND due_at <= l.horizon {unheld} ORDER BY due_at, id LIMIT {})",
            read.limit
        );
        query.push(&format!(
            ") SELECT l.number, l.version, l.deleted, l.next_due, q.due_at, q.attempts, q.step, q.replayed, q.size,
                {BLOCKED} AS blocked, {EVENT_COLUMNS}, CASE WHEN q.size <= $2 THEN e.data END AS data,
                CASE WHEN e.uid IS NULL THEN q.id END AS orphan
             FROM l LEFT JOIN delivery_queue q ON {} LEFT JOIN events e ON e.uid = q.event_uid",
            self.db.engine().among("q.id", &due)
        ))
    }
}
