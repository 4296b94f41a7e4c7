//! The delivery log, read across the waiting and the finished table.

use crate::base::crypto::Cipher;
use crate::domain::operator::node;
use crate::domain::webhooks::webhook::PULL;
use uuid::Uuid;

use super::attempts;
use super::links::shown_status;
use super::order::blocked;
use super::search::Search;
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::history::delivery::{Delivery, ErrorKind};
use crate::domain::history::search::DeliveryFilter;
use crate::domain::history::wait_reason::Holds;
use crate::provider::Providers;
use crate::store::events;
use crate::store::sql::{Database, On, Result, Row};

/// Who is reading, and when.
pub struct Reader<'a> {
    pub scope: &'a Scope,
    pub mode: Mode,
    pub providers: &'a Providers,
    pub reference_paths: &'a [String],
    pub now: Time,
    pub lease_now: Time,
}

pub async fn list(
    db: &Database,
    reader: &Reader<'_>,
    filter: &DeliveryFilter,
    paging: Paging,
) -> Result<Page<Delivery>> {
    if filter.error_kind.is_some() || filter.response_status.is_some() {
        return sifted(db, reader, filter, paging).await;
    }
    page(db, reader, filter, paging).await
}

/// No index knows which attempt is a delivery's last, so candidates are read and sifted. After many with too few
/// matches, the page ends early.
async fn sifted(db: &Database, reader: &Reader<'_>, filter: &DeliveryFilter, paging: Paging) -> Result<Page<Delivery>> {
    const CANDIDATES: usize = 250;
    const MOST_READS: usize = 40;
    fn fits<T: PartialEq>(wanted: Option<T>, found: Option<T>) -> bool {
        wanted.is_none() || wanted == found
    }
    let (mut found, mut cursor) = (Vec::new(), paging.cursor);
    for _ in 0..MOST_READS {
        let candidates = page(db, reader, filter, Paging { limit: CANDIDATES, cursor }).await?;
        found.extend(candidates.data.into_iter().filter(|delivery| {
            fits(filter.error_kind, delivery.error_kind)
                && fits(filter.response_status, delivery.response_status)
                && fits(filter.webhook_number, Some(delivery.webhook_number))
                && fits(filter.status, Some(delivery.status))
                && fits(filter.event.event_type.as_ref(), Some(&delivery.event_type))
                && fits(filter.event.livemode, Some(delivery.livemode))
        }));
        cursor = candidates.next_cursor;
        if found.len() > paging.limit || cursor.is_none() {
            found.truncate(paging.rows());
            return Ok(paging.page(found, |delivery| delivery.id));
        }
    }
    Ok(Page { data: found, next_cursor: cursor })
}

async fn page(db: &Database, reader: &Reader<'_>, filter: &DeliveryFilter, paging: Paging) -> Result<Page<Delivery>> {
    let mut tx = db.snapshot().await?;
    let page =
        Search { scope: reader.scope, mode: reader.mode, filter, reference_paths: reader.reference_paths, paging }
            .page(&mut tx)
            .await?;
    let data = by_ids(On::Tx(&mut tx), reader, &page.data).await?;
    tx.commit().await.map(|()| Page { data, next_cursor: page.next_cursor })
}

/// Newest first.
pub async fn by_ids(on: On<'_>, reader: &Reader<'_>, ids: &[Uuid]) -> Result<Vec<Delivery>> {
    const COLUMNS: &str = "id, event_uid, webhook_number, merchant_id, event_type, livemode, status, attempts";
    const LAST_ATTEMPT: [&str; 5] = ["attempted_at", "url", "response_status", "response_body", "notes"];
    let query = on
        .query("SELECT d.id, d.event_uid, d.webhook_number, d.merchant_id, d.event_type, d.livemode, d.status, d.attempts,")
        .push("d.step, d.next_attempt_at, d.blocked, e.id AS event_id, e.test, w.id AS webhook_id, w.status AS webhook_status, w.mode,")
        .push("w.provider, w.ordered, w.reorderings, w.quiet_until, w.rate_limit, d.script_error, d.skipped_by,")
        .push(&format!("e.merchant_id AS event_merchant_id, w.url = '{PULL}' AS is_pulled,"))
        .push(&LAST_ATTEMPT.map(|column| format!("coalesce(d.{column}, a.{column}) AS {column},")).join(" "))
        .push(&format!("a.error_kind, a.error, coalesce({}, d.attempted_at) AS arrived_at,", attempts::first_success("d.id")))
        .push(&format!("w.url <> '{PULL}' AND NOT EXISTS (SELECT 1 FROM dispatchers WHERE lease_until > $1 AND trouble IS NULL)"))
        .push("OR w.needs_format > (SELECT max(format) FROM payhook_nodes WHERE seen_at > $2)")
        .push("OR (SELECT paused_at IS NOT NULL FROM payhook_state) AS lacks_dispatcher, e.traceparent")
        .bind(reader.lease_now)
        .bind(reader.lease_now - node::SILENT)
        .push(&format!(
            "FROM (SELECT {COLUMNS}, step, next_attempt_at, {} AS blocked, script_error, NULL AS skipped_by, {} FROM delivery_queue q WHERE",
            blocked(), LAST_ATTEMPT.map(|column| format!("NULL AS {column}")).join(", ")
        ))
        .one_of("id", ids.iter().copied())
        .push(&format!("UNION ALL SELECT {COLUMNS}, 0, NULL, FALSE, NULL, skipped_by, {} FROM webhook_deliveries WHERE", LAST_ATTEMPT.join(", ")))
        .one_of("id", ids.iter().copied())
        .push(") d LEFT JOIN webhooks w ON w.number = d.webhook_number LEFT JOIN events e ON e.uid = d.event_uid")
        .push("LEFT JOIN delivery_attempts a ON a.delivery_id = d.id AND a.number = d.attempts")
        // An erased merchant's webhooks belong to nobody.
        .push("WHERE coalesce(w.merchant_id, '') <> ''")
        .within(reader.scope, "d.merchant_id");
    let (mut deliveries, cipher) = (Vec::with_capacity(ids.len()), on.cipher());
    for row in query.all(on).await? {
        if reader.mode.sees(row.get("livemode")?, row.name("mode")?) {
            deliveries.push(read_delivery(&row, reader, &cipher)?);
        }
    }
    deliveries.sort_unstable_by_key(|delivery| std::cmp::Reverse(delivery.id));
    Ok(deliveries)
}

fn read_holds(row: &Row, providers: &Providers) -> Result<Holds> {
    Ok(Holds {
        test: row.get::<Option<bool>>("test")?.unwrap_or_default(),
        status: row.name("webhook_status")?,
        lacks_provider: providers.get(row.get("provider")?).is_none(),
        by_script: row.get::<Option<&str>>("script_error")?.is_some(),
        is_pulled: row.get("is_pulled")?,
        next_attempt_at: row.time("next_attempt_at")?,
        quiet_until: row.time("quiet_until")?,
        behind_another: row.get::<i64>("reorderings")? > 0 || (row.get("ordered")? && row.get("blocked")?),
        lacks_dispatcher: row.get::<Option<bool>>("lacks_dispatcher")?.unwrap_or_default(),
        rate_limited: row.get::<Option<i64>>("rate_limit")?.is_some(),
    })
}

fn read_delivery(row: &Row, reader: &Reader<'_>, cipher: &Cipher) -> Result<Delivery> {
    let (id, status) = (row.get("id")?, shown_status(row)?);
    let holds = status.is_waiting().then(|| read_holds(row, reader.providers)).transpose()?;
    let next_attempt =
        |holds: Holds| if holds.test { holds.next_attempt_at } else { holds.next_attempt_at.max(holds.quiet_until) };
    let (merchant_id, event_uid): (String, Uuid) = (row.get("merchant_id")?, row.get("event_uid")?);
    let on_behalf_of = row.get::<Option<String>>("event_merchant_id")?.filter(|child| *child != merchant_id);
    let event_id =
        if on_behalf_of.is_some() { id::of_event(event_uid) } else { events::read_id(row, "event_id", event_uid)? };
    let script_error = row.shown("script_error", cipher, id)?.filter(|_| status.is_waiting());
    Ok(Delivery {
        id,
        merchant_id,
        on_behalf_of,
        skipped_by: row.optional_name("skipped_by")?,
        webhook_id: row.get("webhook_id")?,
        event_id: event_id.to_string(),
        event_type: row.get("event_type")?,
        livemode: row.get("livemode")?,
        status,
        waiting_for: holds.as_ref().and_then(|holds| holds.reason(reader.now)),
        attempts: row.number("attempts")?,
        next_attempt_at: holds.map(next_attempt),
        last_attempt_at: row.optional_time("attempted_at")?,
        arrived_at: row.optional_time("arrived_at")?,
        response_status: row.optional_number("response_status")?,
        response_body: row.shown("response_body", cipher, id)?,
        error_kind: script_error.as_ref().map(|_| ErrorKind::Script).or(row.optional_name("error_kind")?),
        error: script_error.or(row.shown("error", cipher, id)?),
        created_at: id::time_of(id),
        trace_id: events::read_trace(row)?.map(|trace| trace.trace_id()),
        step: row.number("step")?,
        notes: attempts::read_notes(row, cipher, id)?,
        webhook_number: row.get("webhook_number")?,
        event_uid,
        last_url: row.shown("url", cipher, id)?.unwrap_or_default(),
    })
}
