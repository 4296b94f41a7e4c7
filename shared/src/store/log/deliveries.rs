//! The delivery log, read across the waiting and the finished table.

use uuid::Uuid;

use super::events;
use super::links::shown_status;
use super::search::Search;
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::domain::delivery::Delivery;
use crate::domain::key::Scope;
use crate::domain::search::DeliveryFilter;
use crate::store::sql::{Database, On, Result, Row};

pub async fn list(db: &Database, scope: &Scope, filter: &DeliveryFilter, paging: Paging) -> Result<Page<Delivery>> {
    let mut tx = db.snapshot().await?;
    let ids = Search { scope, filter, paging }.ids(&mut tx).await?;
    let deliveries = by_ids(On::Tx(&mut tx), scope, &ids).await?;
    tx.commit().await?;
    Ok(paging.page(deliveries, |delivery| delivery.id))
}

/// Newest first.
pub async fn by_ids(on: On<'_>, scope: &Scope, ids: &[Uuid]) -> Result<Vec<Delivery>> {
    const COLUMNS: &str = "id, event_uid, webhook_number, merchant_id, event_type, status, attempts";
    let query = on
        .query("SELECT d.*, w.id AS webhook_id, w.status AS webhook_status, e.id AS event_id,")
        .push("a.attempted_at, a.response_status, a.response_body, a.error_kind, a.error")
        .push(&format!("FROM (SELECT {COLUMNS}, step, next_attempt_at FROM delivery_queue WHERE"))
        .one_of("id", ids.iter().copied())
        .push(&format!("UNION ALL SELECT {COLUMNS}, 0, NULL FROM webhook_deliveries WHERE"))
        .one_of("id", ids.iter().copied())
        .push(") d LEFT JOIN webhooks w ON w.number = d.webhook_number LEFT JOIN events e ON e.uid = d.event_uid")
        .push("LEFT JOIN delivery_attempts a ON a.delivery_id = d.id AND a.number = d.attempts WHERE TRUE")
        .within(scope, "d.merchant_id");
    let mut deliveries = query.map(on, read_delivery).await?;
    deliveries.sort_unstable_by_key(|delivery| std::cmp::Reverse(delivery.id));
    Ok(deliveries)
}

fn read_delivery(row: &Row) -> Result<Delivery> {
    let (id, status) = (row.get("id")?, shown_status(row)?);
    Ok(Delivery {
        id,
        merchant_id: row.get("merchant_id")?,
        webhook_id: row.get("webhook_id")?,
        event_id: events::read_id(row, "event_id", row.get("event_uid")?)?.to_string(),
        event_type: row.get("event_type")?,
        status,
        attempts: row.number("attempts")?,
        next_attempt_at: row.optional_time("next_attempt_at")?.filter(|_| status.is_waiting()),
        last_attempt_at: row.optional_time("attempted_at")?,
        response_status: row.optional_number("response_status")?,
        response_body: row.get("response_body")?,
        error_kind: row.optional_name("error_kind")?,
        error: row.get("error")?,
        created_at: id::time_of(id),
        step: row.number("step")?,
        webhook_number: row.get("webhook_number")?,
    })
}
