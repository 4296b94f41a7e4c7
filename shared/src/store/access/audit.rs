//! Rows of `payhook_audit`.

use serde_json::json;
use uuid::Uuid;

use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::audit::{Actor, AuditRecord, Deed};
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::history::search::AuditFilter;
use crate::store::events;
use crate::store::merchants::erasure;
use crate::store::sql::{Database, Result, Row, Rows, Tx, unindexed_text};

const COLUMNS: &str = "uid, action, merchant_id, target_id, mode, changes, key_id, actor_name, actor_user, request_id";
const DELETE_ROWS: usize = 500;

pub async fn insert(tx: &mut Tx, actor: &Actor, deed: Deed, now: Time) -> Result<()> {
    insert_all(tx, actor, vec![deed], now).await
}

pub async fn insert_all(tx: &mut Tx, actor: &Actor, deeds: Vec<Deed>, now: Time) -> Result<()> {
    let mut rows = Rows::new("payhook_audit", COLUMNS);
    for deed in deeds {
        rows.push([
            id::new(now).into(),
            deed.action.into(),
            deed.merchant_id.into(),
            deed.target_id.into(),
            deed.mode.as_str().into(),
            json!(deed.changes).to_string().into(),
            actor.key_id.map(|id| id.to_string()).into(),
            actor.name.as_deref().into(),
            actor.user.as_deref().into(),
            actor.request_id.as_deref().into(),
        ]);
    }
    rows.insert(tx).await
}

fn read_record(row: &Row) -> Result<AuditRecord> {
    let (id, key_id) = (row.get("uid")?, row.optional_name("key_id")?);
    Ok(AuditRecord {
        id,
        at: id::time_of(id),
        action: row.get("action")?,
        actor: Actor { key_id, name: row.get("actor_name")?, user: row.get("actor_user")?, request_id: None },
        merchant_id: row.get("merchant_id")?,
        target_id: row.get("target_id")?,
        changes: row.json("changes")?,
        request_id: row.get("request_id")?,
    })
}

pub async fn list(
    db: &Database,
    scope: &Scope,
    mode: Mode,
    filter: &AuditFilter,
    paging: Paging,
) -> Result<Page<AuditRecord>> {
    let ((start, end), key_id) =
        (events::bounds(filter.period, paging.before()), filter.key_id.map(|id| id.to_string()));
    let mut query = db
        .query(format!("SELECT {COLUMNS} FROM payhook_audit a WHERE uid > $1 AND uid < $2 AND"))
        .bind(start)
        .bind(end);
    query = query.push(&erasure::spared("a")).and("mode =", mode.only());
    // The first that is given is likely to match the fewest, so its index is the one to walk.
    let columns = [
        ("target_id", filter.target_id.as_deref()),
        ("merchant_id", scope.merchant_id()),
        ("key_id", key_id.as_deref()),
        ("action", filter.action.as_deref()),
    ];
    let (mut given, mut order) = (columns.into_iter().filter(|(_, value)| value.is_some()), String::new());
    if let Some((column, value)) = given.next() {
        let leading = db.dialect().leading(column, &query.param(value));
        (query, order) = (query.push("AND").push(&leading), format!("{column} DESC,"));
    }
    let query = given.fold(query, |query, (column, value)| query.and(&(unindexed_text(column) + " ="), value));
    let records =
        query.push(&format!("ORDER BY {order} uid DESC LIMIT {}", paging.rows())).map(db, read_record).await?;
    Ok(paging.page(records, |record| record.id))
}

/// Takes some of the merchant's records up to `last` from it, and leaves of each who did what to whom, and when. Only
/// staff keep their names. False if there were none.
pub async fn strip_of_merchant(tx: &mut Tx, merchant_id: &str, last: Uuid) -> Result<bool> {
    let some = format!(
        "SELECT uid FROM payhook_audit WHERE {} AND uid <= $2 ORDER BY merchant_id, uid LIMIT {DELETE_ROWS}",
        tx.dialect().leading("merchant_id", "$1")
    );
    let uids: Vec<Uuid> = tx.query(some).bind(merchant_id).bind(last).map(&mut *tx, |row| row.get("uid")).await?;
    let strip = tx.query(
        "UPDATE payhook_audit SET target_id = merchant_id, merchant_id = NULL, changes = '{}',
            actor_user = CASE WHEN key_id IS NULL AND actor_name IN ($1, 'command line') THEN actor_user END WHERE",
    );
    Ok(strip.bind(Actor::OIDC).one_of("uid", uids).execute(tx).await? > 0)
}

/// Some of the oldest records from before `cutoff`.
pub async fn oldest(db: &Database, cutoff: Time) -> Result<Vec<AuditRecord>> {
    let old = db.query(format!("SELECT {COLUMNS} FROM payhook_audit WHERE uid < $1 ORDER BY uid LIMIT {DELETE_ROWS}"));
    old.bind(id::first_at(cutoff)).map(db, read_record).await
}

/// False if there are none.
pub async fn delete(db: &Database, records: &[AuditRecord]) -> Result<bool> {
    db.delete_among("payhook_audit", "uid", records.iter().map(|record| record.id).collect()).await
}
