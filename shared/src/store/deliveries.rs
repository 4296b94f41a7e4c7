//! The delivery log, read across the waiting and the finished table.

use uuid::Uuid;

use super::Store;
use super::events::{self, EventFilter};
use super::sql::{Engine, On, Query, Result, Row, Rows, Tx};
use crate::delivery::{Attempt, Delivery, DeliveryStatus, SentRequest};
use crate::id;
use crate::key::Scope;
use crate::page::{Page, Paging};

/// How many events of a type to look behind before searching the deliveries themselves.
const EVENTS_TO_TRY: usize = 500;

const TABLES: [&str; 2] = ["delivery_queue", "webhook_deliveries"];

/// What PostgreSQL's indexes hold in place of the type.
const TYPE_AND_STATUS: &str = "hashtext(event_type || status)";

#[derive(Debug, Clone, Default)]
pub struct DeliveryFilter {
    pub webhook_number: Option<i64>,
    pub status: Option<DeliveryStatus>,
    pub event: EventFilter,
}

/// One search for the ids on a page.
struct Search<'a> {
    scope: &'a Scope,
    filter: &'a DeliveryFilter,
    paging: Paging,
}

impl Search<'_> {
    async fn ids(&self, tx: &mut Tx) -> Result<Vec<Uuid>> {
        let wanted = &self.filter.event;
        if wanted.id.is_some() || wanted.event_type.is_some() {
            // Events can be found by these for one merchant too, and a delivery's id starts with its event's.
            let before =
                self.paging.before().map(|id| Uuid::from_u128(id::delivery_range(id).1.as_u128().saturating_add(1)));
            let uids = events::find(On::Tx(tx), self.scope, wanted, before, EVENTS_TO_TRY).await?;
            let ids = self.of_events(tx, &uids).await?;
            if uids.len() < EVENTS_TO_TRY || ids.len() == self.paging.rows() || wanted.id.is_some() {
                return Ok(ids);
            }
        }
        self.by_status(tx.query("")).map(tx, |row| row.get("id")).await
    }

    async fn of_events(&self, tx: &mut Tx, uids: &[Uuid]) -> Result<Vec<Uuid>> {
        let mut links = of_events(On::Tx(tx), uids).await?;
        links.retain(|link| {
            self.paging.before().is_none_or(|before| link.id < before)
                && self.filter.webhook_number.is_none_or(|number| link.webhook_number == number)
                && self.filter.status.is_none_or(|status| link.status == status)
        });
        Ok(links.iter().rev().take(self.paging.rows()).map(|link| link.id).collect())
    }

    /// Merges the newest of each status, and of each webhook in scope: all of them short walks of an index.
    fn by_status(&self, mut query: Query) -> Query {
        let (start, end) = events::bounds(self.filter.event.period, self.paging.before());
        let mut range = format!("id > {} AND id < {}", query.param(start), query.param(end));
        let event_type = self.filter.event.event_type.as_deref().map(|event_type| query.param(event_type));
        range.extend(event_type.iter().map(|event_type| format!(" AND event_type = {event_type}")));
        let hashed_type = event_type.filter(|_| query.engine() == Engine::Postgres);
        let mut owners = Vec::new();
        owners.extend(self.filter.webhook_number.map(|number| format!("w.number = {}", query.param(number))));
        owners.extend(
            self.scope.merchant_id().map(|merchant_id| format!("w.merchant_id = {}", query.param(merchant_id))),
        );
        let (engine, owners, limit) = (query.engine(), owners.join(" AND "), self.paging.rows());
        let branches = sources(self.filter.status, !owners.is_empty()).into_iter().map(|(status, webhooks)| {
            let (table, usual) = if status.is_waiting() { (TABLES[0], "pending") } else { (TABLES[1], "succeeded") };
            let rows = format!("status = '{status}' AND {range}");
            let newest = format!("id DESC LIMIT {limit}");
            let hash = hashed_type.as_ref().map(|event_type| format!("hashtext({event_type} || '{status}')"));
            let select = match engine {
                _ if owners.is_empty() => {
                    // SQLite uses a partial index only if the query repeats its condition.
                    let unusual = if status.as_str() == usual { String::new() } else { format!("AND status <> '{usual}'") };
                    let owned = format!("(SELECT {webhooks} FROM webhooks w WHERE w.number = webhook_number)");
                    let (same_hash, order) = hash.map_or_else(Default::default, |hash| {
                        (format!("AND {}", engine.leading(TYPE_AND_STATUS, &hash)), format!("{TYPE_AND_STATUS} DESC,"))
                    });
                    format!("SELECT id FROM {table} WHERE {rows} {unusual} {same_hash} AND {owned} ORDER BY {order} {newest}")
                }
                Engine::Sqlite => format!(
                    "SELECT id FROM {table} INDEXED BY {table}_by_status
                     WHERE {} webhook_number IN (SELECT number FROM webhooks w WHERE {owners} AND {webhooks}) AND {rows} ORDER BY {newest}",
                    super::queue::both_parts(engine, table)
                ),
                Engine::Postgres => format!(
                    "SELECT d.id FROM webhooks w, LATERAL (SELECT id FROM {table} WHERE {} AND {rows} {}
                        ORDER BY webhook_number DESC, {newest}) d WHERE {owners} AND {webhooks}",
                    engine.leading("webhook_number", "w.number"),
                    hash.map(|hash| format!("AND {TYPE_AND_STATUS} = {hash}")).unwrap_or_default()
                ),
            };
            format!("SELECT id FROM ({select}) AS {status}")
        });
        let branches = branches.collect::<Vec<_>>().join(" UNION ALL ");
        query.push(&format!("{branches} ORDER BY id DESC LIMIT {limit}"))
    }
}

/// The stored statuses that show as `wanted`, each with a condition on the webhook `w`.
/// What still waits for a deleted webhook shows as cancelled before its dispatcher has made it so.
fn sources(wanted: Option<DeliveryStatus>, by_webhook: bool) -> Vec<(DeliveryStatus, &'static str)> {
    use DeliveryStatus::{Cancelled, Pending, Retrying};
    match wanted {
        None => DeliveryStatus::ALL.iter().map(|status| (*status, "TRUE")).collect(),
        Some(Cancelled) if by_webhook => {
            vec![(Cancelled, "TRUE"), (Pending, "w.status = 'deleted'"), (Retrying, "w.status = 'deleted'")]
        }
        Some(status) if status.is_waiting() => vec![(status, "w.status <> 'deleted'")],
        Some(status) => vec![(status, "TRUE")],
    }
}

fn shown_status(row: &Row) -> Result<DeliveryStatus> {
    let status: DeliveryStatus = row.name("status")?;
    let deleted = row.get::<&str>("webhook_status")? == "deleted";
    Ok(if deleted && status.is_waiting() { DeliveryStatus::Cancelled } else { status })
}

/// What ties an event to a webhook.
pub(super) struct Link {
    pub id: Uuid,
    pub event_uid: Uuid,
    pub webhook_number: i64,
    pub webhook_id: Uuid,
    pub status: DeliveryStatus,
    /// A deleted webhook's shows as cancelled while it is still there.
    pub in_queue: bool,
    pub replayed: bool,
}

/// All deliveries of these events, in the order of their ids.
pub(super) async fn of_events(on: On<'_>, uids: &[Uuid]) -> Result<Vec<Link>> {
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let (mut query, mut ranges) = (on.query(""), Rows::new("ranges", "low, high"));
    uids.iter().map(|uid| id::delivery_range(*uid)).for_each(|(low, high)| ranges.push([low.into(), high.into()]));
    let ranges = ranges.bind_as_table(&mut query);
    let branches = TABLES.map(|table| {
        let within = match on.engine() {
            Engine::Sqlite => format!("{table} d ON d.id BETWEEN low AND high"),
            Engine::Postgres => format!("LATERAL (SELECT * FROM {table} WHERE id BETWEEN low AND high OFFSET 0) d"),
        };
        format!(
            "SELECT d.id, d.event_uid, d.webhook_number, d.status, d.replayed, w.id AS webhook_id, w.status AS webhook_status
             FROM {ranges} CROSS JOIN {within} LEFT JOIN webhooks w ON w.number = d.webhook_number"
        )
    });
    let read = |row: &Row| {
        let (id, event_uid, replayed) = (row.get("id")?, row.get("event_uid")?, row.get("replayed")?);
        let (webhook_number, webhook_id) = (row.get("webhook_number")?, row.get("webhook_id")?);
        let in_queue = row.name::<DeliveryStatus>("status")?.is_waiting();
        Ok(Link { id, event_uid, webhook_number, webhook_id, status: shown_status(row)?, in_queue, replayed })
    };
    let mut links = query.push(&branches.join(" UNION ALL ")).map(on, read).await?;
    links.sort_unstable_by_key(|link| link.id);
    Ok(links)
}

/// Newest first.
async fn by_ids(on: On<'_>, scope: &Scope, ids: &[Uuid]) -> Result<Vec<Delivery>> {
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

fn read_attempt(row: &Row) -> Result<Attempt> {
    let request = match row.get("fingerprint")? {
        Some(fingerprint) => {
            Some(SentRequest { headers: row.get("request_headers")?, signature: row.get("signature")?, fingerprint })
        }
        None => None,
    };
    Ok(Attempt {
        number: row.number("number")?,
        attempted_at: row.time("attempted_at")?,
        duration_ms: row.number("duration_ms")?,
        url: row.get("url")?,
        response_status: row.optional_number("response_status")?,
        response_body: row.get("response_body")?,
        error_kind: row.optional_name("error_kind")?,
        error: row.get("error")?,
        provider: row.get("provider")?,
        request,
    })
}

impl Store {
    pub async fn deliveries(&self, scope: &Scope, filter: &DeliveryFilter, paging: Paging) -> Result<Page<Delivery>> {
        let mut tx = self.db.snapshot().await?;
        let ids = Search { scope, filter, paging }.ids(&mut tx).await?;
        let deliveries = by_ids(On::Tx(&mut tx), scope, &ids).await?;
        tx.commit().await?;
        Ok(paging.page(deliveries, |delivery| delivery.id))
    }

    pub async fn delivery(&self, scope: &Scope, id: Uuid) -> Result<Option<Delivery>> {
        Ok(by_ids(On::Pool(&self.db), scope, &[id]).await?.pop())
    }

    pub async fn attempts(&self, delivery: &Delivery, paging: Paging) -> Result<Page<Attempt>> {
        let before = paging.before().map(|cursor| i64::try_from(cursor.as_u128()).unwrap_or(i64::MAX));
        let query = self
            .db
            .query("SELECT * FROM delivery_attempts WHERE delivery_id = $1")
            .bind(delivery.id)
            .and("number <", before);
        let attempts =
            query.push(&format!("ORDER BY number DESC LIMIT {}", paging.rows())).map(&self.db, read_attempt).await?;
        Ok(paging.page(attempts, |attempt| Uuid::from_u128(attempt.number.into())))
    }
}
