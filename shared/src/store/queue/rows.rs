//! Rows of `delivery_queue`, and the rows of `webhook_deliveries` that they become.

use crate::base::crypto::{Cipher, Sealer};
use crate::base::id;
use crate::base::time::Time;
use crate::domain::history::delivery::{Attempt, DeliveryStatus};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::store::events;
use crate::store::history::attempts;
use crate::store::history::links::FINISHED;
use crate::store::sql::{QUEUE, Result, Row, Rows, Value};

/// Sorts before every real time, and is the only time that a paused webhook's lane reads up to.
pub const TEST_DUE_AT: Time = Time(0);

/// What a query selects from `events e` for `read_job`.
pub const EVENT_COLUMNS: &str = "e.uid AS event_uid, e.id AS event_id, e.merchant_id, e.type AS event_type, e.livemode,
    e.test, e.callback_url, e.ordering_key, e.deliver_at, e.place AS logical_time, e.traceparent, e.occurred_at";

/// As `read_job`, from a row that also has `data`. What does not open is left for `events::data` to explain.
pub fn read_job_with_data(row: &Row, cipher: &Cipher, webhook_number: i64) -> Result<DueDelivery> {
    let job = read_job(row, cipher, webhook_number)?;
    Ok(DueDelivery { data: row.opened("data", cipher, job.event_uid).unwrap_or_default().map(Into::into), ..job })
}

/// A first attempt, without its data, from a row with `EVENT_COLUMNS` and `size`.
pub fn read_job(row: &Row, cipher: &Cipher, webhook_number: i64) -> Result<DueDelivery> {
    let event_uid = row.get("event_uid")?;
    // An error here would hold up every lane that is read with this one.
    let callback_url = row.opened("callback_url", cipher, event_uid);
    Ok(DueDelivery {
        id: id::of_delivery(event_uid, webhook_number),
        webhook_number,
        attempts: 0,
        step: 0,
        event_uid,
        event_id: events::read_id(row, "event_id", event_uid)?,
        merchant_id: row.get::<&str>("merchant_id")?.into(),
        on_behalf_of: None,
        event_type: row.get::<&str>("event_type")?.into(),
        livemode: row.get("livemode")?,
        test: row.get("test")?,
        fault: callback_url.as_ref().err().map(|error| error.to_string().into()),
        callback_url: callback_url.unwrap_or_default().map(Into::into),
        ordering_key: row.get::<Option<&str>>("ordering_key")?.map(Into::into),
        deliver_at: row.optional_time("deliver_at")?,
        occurred_at: row.optional_time("occurred_at")?,
        logical_time: row.optional_time("logical_time")?,
        resumes_at: None,
        size: row.number("size")?,
        data: None,
        replayed: false,
        trace: events::read_trace(row)?,
    })
}

/// The columns that both tables have, but for `status`, `place` and `ordering_key`.
pub const SHARED_COLUMNS: &str = "id, event_uid, webhook_number, attempts, replayed, merchant_id, event_type, livemode";

fn shared_values(delivery: &DueDelivery, status: DeliveryStatus) -> [Value; 9] {
    [
        delivery.id.into(),
        delivery.event_uid.into(),
        delivery.webhook_number.into(),
        delivery.attempts.into(),
        delivery.replayed.into(),
        (&delivery.merchant_id).into(),
        (&delivery.event_type).into(),
        delivery.livemode.into(),
        status.as_str().into(),
    ]
}

pub fn finished_rows() -> Rows {
    Rows::new(FINISHED, format!("{SHARED_COLUMNS}, status, place, ordering_key, finished_at, {}", attempts::COLUMNS))
}

pub fn finished_row(
    delivery: &DueDelivery,
    status: DeliveryStatus,
    ordered: bool,
    now: Time,
    success: Option<&Attempt>,
    sealer: Option<&Sealer>,
) -> impl Iterator<Item = Value> + use<> {
    let key = delivery.key(ordered).filter(|_| status == DeliveryStatus::Succeeded);
    shared_values(delivery, status)
        .into_iter()
        .chain([key.map(|_| delivery.place()).into(), key.into(), now.into()])
        .chain(attempts::values(success, sealer, delivery.id))
}

/// With the shared ones, what `waiting_row` has.
pub const WAITING_COLUMNS: &str = "status, step, size, next_attempt_at, due_at, place, ordering_key";

pub fn waiting_rows() -> Rows {
    Rows::new(QUEUE, format!("{SHARED_COLUMNS}, {WAITING_COLUMNS}"))
}

pub fn waiting_row(
    delivery: &DueDelivery,
    next_attempt_at: Time,
    ordered: bool,
) -> impl Iterator<Item = Value> + use<> {
    let status = if delivery.step == 0 { DeliveryStatus::Pending } else { DeliveryStatus::Retrying };
    let (due_at, key) =
        (if delivery.test { TEST_DUE_AT } else { next_attempt_at }, delivery.key(ordered).filter(|_| ordered));
    let own = [
        delivery.step.into(),
        delivery.size.into(),
        next_attempt_at.into(),
        due_at.into(),
        delivery.place().into(),
        key.into(),
    ];
    shared_values(delivery, status).into_iter().chain(own)
}

/// Adds a delivery to `waiting_rows`, and gives the time when it is due. `ordered` is whether its webhook is.
pub fn enqueue(rows: &mut Rows, effects: &mut Effects, delivery: &DueDelivery, ordered: bool) -> Time {
    let due_at = delivery.deliver_at.map_or(effects.now, |time| time.max(effects.now));
    rows.push(waiting_row(delivery, due_at, ordered));
    effects.wake(delivery.webhook_number, due_at);
    effects.tally(delivery.webhook_number, delivery.livemode).waiting += 1;
    due_at
}
