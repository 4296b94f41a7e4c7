//! Rows of `delivery_queue`, and the rows of `webhook_deliveries` that they become.

use crate::base::id;
use crate::base::time::Time;
use crate::domain::delivery::DeliveryStatus;
use crate::domain::effects::Effects;
use crate::domain::sending::Job;
use crate::store::log::events;
use crate::store::log::links::FINISHED;
use crate::store::sql::{QUEUE, Result, Row, Rows, Value};

/// Sorts before every real time, and is the only time that a paused webhook's lane reads up to.
pub const TEST_DUE_AT: Time = Time(0);

/// What a query selects from `events e` for `read_job`.
pub const EVENT_COLUMNS: &str = "e.uid AS event_uid, e.id AS event_id, e.merchant_id, e.type AS event_type, e.livemode,
    e.test, e.callback_url, e.ordering_key, e.deliver_at";

/// A first attempt, without its data, from a row with `EVENT_COLUMNS` and `size`.
pub fn read_job(row: &Row, webhook_number: i64) -> Result<Job> {
    let event_uid = row.get("event_uid")?;
    Ok(Job {
        id: id::of_delivery(event_uid, webhook_number),
        webhook_number,
        attempts: 0,
        step: 0,
        event_uid,
        event_id: events::read_id(row, "event_id", event_uid)?,
        merchant_id: row.get::<&str>("merchant_id")?.into(),
        event_type: row.get::<&str>("event_type")?.into(),
        livemode: row.get("livemode")?,
        test: row.get("test")?,
        callback_url: row.get::<Option<&str>>("callback_url")?.map(Into::into),
        ordering_key: row.get::<Option<&str>>("ordering_key")?.map(Into::into),
        deliver_at: row.optional_time("deliver_at")?,
        resumes_at: None,
        size: row.number("size")?,
        data: None,
        replayed: false,
    })
}

/// The columns that both tables have, but for `status`, `place` and `ordering_key`.
pub const SHARED_COLUMNS: &str = "id, event_uid, webhook_number, attempts, replayed, merchant_id, event_type, livemode";

fn shared_values(job: &Job, status: DeliveryStatus) -> [Value; 9] {
    [
        job.id.into(),
        job.event_uid.into(),
        job.webhook_number.into(),
        job.attempts.into(),
        job.replayed.into(),
        (&job.merchant_id).into(),
        (&job.event_type).into(),
        job.livemode.into(),
        status.as_str().into(),
    ]
}

pub fn finished_rows() -> Rows {
    Rows::new(FINISHED, format!("{SHARED_COLUMNS}, status, place, ordering_key, finished_at"))
}

pub fn finished_row(
    job: &Job,
    status: DeliveryStatus,
    ordered: bool,
    now: Time,
) -> impl Iterator<Item = Value> + use<> {
    let key = job.key(ordered).filter(|_| status == DeliveryStatus::Succeeded);
    shared_values(job, status).into_iter().chain([key.map(|_| job.place()).into(), key.into(), now.into()])
}

pub fn waiting_rows() -> Rows {
    Rows::new(QUEUE, format!("{SHARED_COLUMNS}, status, step, size, next_attempt_at, due_at, place, ordering_key"))
}

pub fn waiting_row(job: &Job, next_attempt_at: Time, ordered: bool) -> impl Iterator<Item = Value> + use<> {
    let status = if job.step == 0 { DeliveryStatus::Pending } else { DeliveryStatus::Retrying };
    let (due_at, key) = (if job.test { TEST_DUE_AT } else { next_attempt_at }, job.key(ordered).filter(|_| ordered));
    let own = [job.step.into(), job.size.into(), next_attempt_at.into(), due_at.into(), job.place().into(), key.into()];
    shared_values(job, status).into_iter().chain(own)
}

/// Adds a job to `waiting_rows`, and gives the time when it is due. `ordered` is whether its webhook is.
pub fn enqueue(rows: &mut Rows, effects: &mut Effects, job: &Job, ordered: bool) -> Time {
    let due_at = job.deliver_at.map_or(effects.now, |time| time.max(effects.now));
    rows.push(waiting_row(job, due_at, ordered));
    effects.wake(job.webhook_number, due_at);
    effects.tally(job.webhook_number, job.livemode).waiting += 1;
    due_at
}
