//! Rows of `delivery_queue`, and the rows of `webhook_deliveries` that they become.

use std::sync::Arc;

use uuid::Uuid;

use super::effects::Effects;
use super::sql::{Engine, Result, Row, Rows, Value};
use crate::delivery::DeliveryStatus;
use crate::event::Event;
use crate::id;
use crate::time::Time;

/// Larger events are read only when their turn to be sent comes, which keeps read-ahead small.
pub(super) const INLINE_BYTES: usize = 4096;

/// Sorts before every real time, and is the only time that a paused webhook's lane reads up to.
pub(super) const TEST_DUE_AT: Time = Time(0);

/// What a query selects from `events e` for `Job::of_event_row`.
pub(super) const EVENT_COLUMNS: &str =
    "e.uid AS event_uid, e.id AS event_id, e.merchant_id, e.type AS event_type, e.livemode, e.test, e.callback_url";

pub(super) const QUEUE: &str = "delivery_queue";

/// `FROM table WHERE`, for a search by `webhook_number`. SQLite's indexes of the queue have `delayed` before that.
pub(super) fn from_where(engine: Engine, table: &str) -> String {
    format!("FROM {table} WHERE {}", both_parts(engine, table))
}

pub(super) fn both_parts(engine: Engine, table: &str) -> &'static str {
    if engine == Engine::Sqlite && table == QUEUE { "delayed IN (0, 1) AND" } else { "" }
}

/// Selects the first ids of the webhook `$1` that meet a condition on `status` and `id`, from either table.
pub(super) fn first_ids(engine: Engine, table: &str, condition: &str, limit: usize) -> String {
    let (index, order) =
        engine.pick((format!("INDEXED BY {table}_by_status"), "id"), (String::new(), "webhook_number, id"));
    let (parts, webhook) = (both_parts(engine, table), engine.leading("webhook_number", "$1"));
    format!("SELECT id FROM {table} {index} WHERE {parts} {webhook} AND {condition} ORDER BY {order} LIMIT {limit}")
}

/// A waiting delivery with what is needed to send it.
#[derive(Debug, Clone)]
pub struct Job {
    pub id: Uuid,
    pub webhook_number: i64,
    /// Attempts made so far, which with `id` names this one for fencing.
    pub attempts: u32,
    /// Waits of the schedule used so far.
    pub step: u32,
    pub event_uid: Uuid,
    pub event_id: Arc<str>,
    pub merchant_id: Arc<str>,
    pub event_type: Arc<str>,
    pub livemode: bool,
    pub test: bool,
    pub callback_url: Option<Arc<str>>,
    /// The length of the event's data.
    pub size: usize,
    /// `None` if it has to be fetched with `Store::event_data`.
    pub data: Option<Arc<str>>,
    pub(super) replayed: bool,
}

impl Job {
    pub(super) fn new(event: &Event, webhook_number: i64) -> Job {
        let content = &event.content;
        Job {
            id: id::of_delivery(event.uid, webhook_number),
            webhook_number,
            attempts: 0,
            step: 0,
            event_uid: event.uid,
            event_id: event.id.clone(),
            merchant_id: content.merchant_id.clone(),
            event_type: content.event_type.clone(),
            livemode: content.livemode,
            test: event.test,
            callback_url: content.callback_url.clone(),
            size: content.data.len(),
            data: (content.data.len() <= INLINE_BYTES).then(|| content.data.clone()),
            replayed: false,
        }
    }

    /// A first attempt, without its data, from a row with `EVENT_COLUMNS` and `size`.
    pub(super) fn of_event_row(row: &Row, webhook_number: i64) -> Result<Job> {
        let event_uid = row.get("event_uid")?;
        Ok(Job {
            id: id::of_delivery(event_uid, webhook_number),
            webhook_number,
            attempts: 0,
            step: 0,
            event_uid,
            event_id: super::events::read_id(row, "event_id", event_uid)?,
            merchant_id: row.get::<&str>("merchant_id")?.into(),
            event_type: row.get::<&str>("event_type")?.into(),
            livemode: row.get("livemode")?,
            test: row.get("test")?,
            callback_url: row.get::<Option<&str>>("callback_url")?.map(Into::into),
            size: row.number("size")?,
            data: None,
            replayed: false,
        })
    }

    pub(super) fn finished_row(&self, status: DeliveryStatus) -> [Value; 8] {
        [
            self.id.into(),
            self.event_uid.into(),
            self.webhook_number.into(),
            self.attempts.into(),
            self.replayed.into(),
            (&self.merchant_id).into(),
            (&self.event_type).into(),
            status.as_str().into(),
        ]
    }

    pub(super) fn waiting_row(
        &self,
        next_attempt_at: Time,
        ordering_key: Option<&str>,
    ) -> impl Iterator<Item = Value> + use<> {
        let status = if self.step == 0 { DeliveryStatus::Pending } else { DeliveryStatus::Retrying };
        let due_at = if self.test { TEST_DUE_AT } else { next_attempt_at };
        let own = [self.step.into(), self.size.into(), next_attempt_at.into(), due_at.into(), ordering_key.into()];
        self.finished_row(status).into_iter().chain(own)
    }
}

/// The columns that both tables have, but for `status`.
pub(super) const SHARED_COLUMNS: &str = "id, event_uid, webhook_number, attempts, replayed, merchant_id, event_type";

pub(super) fn finished_rows() -> Rows {
    Rows::new("webhook_deliveries", format!("{SHARED_COLUMNS}, status"))
}

pub(super) fn waiting_rows() -> Rows {
    Rows::new(QUEUE, format!("{SHARED_COLUMNS}, status, step, size, next_attempt_at, due_at, ordering_key"))
}

/// How a job joins the queue.
#[derive(Clone, Copy)]
pub(super) struct Placement<'a> {
    pub deliver_at: Option<Time>,
    /// Whether the webhook is.
    pub ordered: bool,
    /// The event's.
    pub ordering_key: Option<&'a str>,
}

/// Adds a job to `waiting_rows`, and gives the time when it is due.
pub(super) fn enqueue(rows: &mut Rows, effects: &mut Effects, job: &Job, placement: Placement<'_>) -> Time {
    let due_at = placement.deliver_at.map_or(effects.now, |time| time.max(effects.now));
    // Events with no key share the empty one. A test waits for nothing.
    let ordering_key = (placement.ordered && !job.test).then(|| placement.ordering_key.unwrap_or_default());
    rows.push(job.waiting_row(due_at, ordering_key));
    effects.wake(job.webhook_number, due_at);
    effects.tally(job.webhook_number).waiting += 1;
    due_at
}
