//! What ties events to webhooks, read across the waiting and the finished table.

use uuid::Uuid;

use crate::base::id;
use crate::domain::access::mode::Mode;
use crate::domain::history::delivery::DeliveryStatus;
use crate::store::sql::{On, QUEUE, Result, Row, Rows};

pub const FINISHED: &str = "webhook_deliveries";

/// What still waits for a deleted webhook shows as cancelled before its dispatcher has made it so.
pub fn shown_status(row: &Row) -> Result<DeliveryStatus> {
    let status: DeliveryStatus = row.name("status")?;
    let deleted = row.get::<&str>("webhook_status")? == "deleted";
    Ok(if deleted && status.is_waiting() { DeliveryStatus::Cancelled } else { status })
}

pub struct Link {
    pub id: Uuid,
    pub event_uid: Uuid,
    pub webhook_number: i64,
    pub webhook_id: Uuid,
    pub webhook_mode: Mode,
    /// The webhook's, or empty if that has been erased.
    pub merchant_id: String,
    pub status: DeliveryStatus,
    /// A deleted webhook's shows as cancelled while it is still there.
    pub in_queue: bool,
    pub replayed: bool,
}

/// All deliveries of these events, in the order of their ids.
pub async fn of_events(on: On<'_>, uids: &[Uuid]) -> Result<Vec<Link>> {
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let (mut query, mut ranges) = (on.query(""), Rows::new("ranges", "low, high"));
    uids.iter().map(|uid| id::delivery_range(*uid)).for_each(|(low, high)| ranges.push([low.into(), high.into()]));
    let ranges = ranges.bind_as_table(&mut query);
    let branches = [QUEUE, FINISHED].map(|table| {
        let within = on.dialect().search_ids_for_each(table, "d", "BETWEEN low AND high");
        format!(
            "SELECT d.id, d.event_uid, d.webhook_number, d.status, d.replayed, w.id AS webhook_id, w.status AS webhook_status, w.mode, w.merchant_id
             FROM {ranges} CROSS JOIN {within} LEFT JOIN webhooks w ON w.number = d.webhook_number"
        )
    });
    let read = |row: &Row| {
        let (id, event_uid, replayed) = (row.get("id")?, row.get("event_uid")?, row.get("replayed")?);
        let (webhook_number, webhook_id) = (row.get("webhook_number")?, row.get("webhook_id")?);
        let in_queue = row.name::<DeliveryStatus>("status")?.is_waiting();
        Ok(Link {
            id,
            event_uid,
            webhook_number,
            webhook_id,
            webhook_mode: row.name("mode")?,
            merchant_id: row.get("merchant_id")?,
            status: shown_status(row)?,
            in_queue,
            replayed,
        })
    };
    let mut links = query.push(&branches.join(" UNION ALL ")).map(on, read).await?;
    links.sort_unstable_by_key(|link| link.id);
    Ok(links)
}
