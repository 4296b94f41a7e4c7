//! The webhooks that a job is for, many to a query, each with whether it can have anything to do.

use uuid::Uuid;

use crate::domain::access::mode::Mode;
use crate::domain::jobs::bulk::Order;
use crate::store::history::links::FINISHED;
use crate::store::merchants;
use crate::store::sql::{Database, QUEUE, Result, Row};

pub const PAGE: usize = 200;

pub struct Candidate {
    pub id: Uuid,
    pub number: i64,
    pub is_disabled: bool,
    /// It has a delivery of the action's statuses in the range, or if that goes by events, its merchant has one.
    pub has_work: bool,
}

/// The next page, newest first.
pub async fn next(
    db: &Database,
    order: &Order,
    mode: Mode,
    before: Option<Uuid>,
    (start, end): (Uuid, Uuid),
) -> Result<Vec<Candidate>> {
    let dialect = db.dialect();
    let mut firsts = Vec::from_iter(order.action.statuses().iter().map(|status| {
        let (table, condition) = (
            if status.is_waiting() { QUEUE } else { FINISHED },
            format!("status = '{status}' AND id > $1 AND id < $2"),
        );
        dialect.first_ids_of("w.number", table, &condition, 1)
    }));
    if firsts.is_empty() {
        firsts.push(dialect.uids_of("w.merchant_id", "uid > $1 AND uid < $2", "ASC", 1));
        firsts.push(merchants::uids_of_children("w.merchant_id", "w.include_children AND uid > $1 AND uid < $2", 1));
    }
    let has_work = Vec::from_iter(firsts.iter().map(|first| format!("({first}) IS NOT NULL"))).join(" OR ");
    let query = db.query(format!(
        "SELECT w.id, w.number, w.status = 'disabled' AS is_disabled, {has_work} AS has_work
         FROM webhooks w WHERE w.status <> 'deleted' AND NOT w.unlisted"
    ));
    let query =
        query.bind(start).bind(end).and("w.mode =", mode.only()).and("w.id <", before).and("w.id =", order.webhook_id);
    let read = |row: &Row| {
        let (id, number) = (row.get("id")?, row.get("number")?);
        Ok(Candidate { id, number, is_disabled: row.get("is_disabled")?, has_work: row.get("has_work")? })
    };
    query.newest_of_merchant(order.merchant_id.as_deref(), "w.id", PAGE).map(db, read).await
}
