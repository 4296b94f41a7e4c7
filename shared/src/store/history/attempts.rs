//! Rows of `delivery_attempts`.

use std::collections::{HashMap, HashSet};

use serde_json::json;
use uuid::Uuid;

use crate::base::page::{Page, Paging};
use crate::domain::history::delivery::{Attempt, ErrorKind, Notes, SentRequest};
use crate::domain::queue::sending::Outcome;
use crate::store::sql::{Database, On, Result, Row, Rows, Tx, Value, unindexed_text};

pub fn rows() -> Rows {
    let columns = "delivery_id, number, attempted_at, duration_ms, response_status, fingerprint, merchant_id, url, \
        provider, signature, request_headers, error_kind, error, response_body, signed_with, notes";
    Rows::new("delivery_attempts", columns)
}

pub fn row(Outcome { job, attempt, .. }: &Outcome) -> [Value; 16] {
    let request = attempt.request.as_ref();
    [
        job.id.into(),
        attempt.number.into(),
        attempt.attempted_at.into(),
        attempt.duration_ms.into(),
        attempt.response_status.into(),
        request.map(|request| request.fingerprint).into(),
        (&job.merchant_id).into(),
        attempt.url.as_str().into(),
        attempt.provider.as_str().into(),
        request.map(|request| request.signature.as_str()).into(),
        request.map(|request| request.headers.as_str()).into(),
        attempt.error_kind.map(|kind| kind.as_str()).into(),
        attempt.error.as_deref().into(),
        attempt.response_body.as_deref().into(),
        attempt.signed_with.map(|secret| secret.as_str()).into(),
        (attempt.notes != Notes::default()).then(|| json!(attempt.notes).to_string()).into(),
    ]
}

pub fn read_notes(row: &Row) -> Result<Notes> {
    Ok(row.json::<Option<Notes>>("notes")?.unwrap_or_default())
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
        signed_with: row.optional_name("signed_with")?,
        notes: read_notes(row)?,
        provider: row.get("provider")?,
        request,
    })
}

pub async fn list(db: &Database, delivery_id: Uuid, paging: Paging) -> Result<Page<Attempt>> {
    let before = paging.before().map(|cursor| i64::try_from(cursor.as_u128()).unwrap_or(i64::MAX));
    let query =
        db.query("SELECT * FROM delivery_attempts WHERE delivery_id = $1").bind(delivery_id).and("number <", before);
    let attempts = query.push(&format!("ORDER BY number DESC LIMIT {}", paging.rows())).map(db, read_attempt).await?;
    Ok(paging.page(attempts, |attempt| Uuid::from_u128(attempt.number.into())))
}

/// An error may quote the answer, a redirect's `Location` or the event.
const ERASE: &str = "UPDATE delivery_attempts SET response_body = NULL, notes = NULL, error = CASE
    WHEN error_kind = 'body' THEN 'the answer did not count as success'
    WHEN error_kind = 'status' AND response_status IS NOT NULL THEN 'answered ' || CAST(response_status AS TEXT)
    WHEN error_kind IS NOT NULL THEN 'its details have been erased' END";

pub async fn erase_answer(tx: &mut Tx, delivery_id: Uuid, number: u32) -> Result<()> {
    let query = tx.query(ERASE).push("WHERE delivery_id = $1 AND number = $2");
    query.bind(delivery_id).bind(number).execute(tx).await.map(drop)
}

/// Erases the answers, and all that was kept of the requests, as any of it may have been made from the event.
pub async fn erase_exchanges(tx: &mut Tx, delivery_ids: Vec<Uuid>, callback_url: Option<&str>) -> Result<()> {
    let query = tx.query(ERASE).push(", request_headers = NULL, signature = NULL, fingerprint = NULL,");
    let query = query.push("url = CASE WHEN url = $1 THEN '' ELSE url END WHERE").bind(callback_url);
    query.one_of("delivery_id", delivery_ids).execute(tx).await.map(drop)
}

/// The SQL for when the delivery with this id first succeeded.
pub fn first_success(delivery_id: &str) -> String {
    let succeeded = unindexed_text("error_kind");
    format!(
        "(SELECT attempted_at FROM delivery_attempts WHERE delivery_id = {delivery_id} AND {succeeded} IS NULL
          ORDER BY number LIMIT 1)"
    )
}

/// Those of the deliveries that have ever succeeded.
pub async fn arrived(on: On<'_>, delivery_ids: Vec<Uuid>) -> Result<HashSet<Uuid>> {
    if delivery_ids.is_empty() {
        return Ok(HashSet::new());
    }
    let query = on
        .query(format!("SELECT delivery_id FROM delivery_attempts WHERE {} IS NULL AND", unindexed_text("error_kind")));
    let ids = query.one_of("delivery_id", delivery_ids).map(on, |row| row.get("delivery_id")).await?;
    Ok(ids.into_iter().collect())
}

/// Of each delivery's last attempt.
pub async fn last_error_kinds(db: &Database, delivery_ids: &[Uuid]) -> Result<HashMap<Uuid, Option<ErrorKind>>> {
    let query = db
        .query("SELECT delivery_id, error_kind FROM delivery_attempts WHERE")
        .one_of("delivery_id", delivery_ids.iter().copied());
    let read = |row: &Row| Ok((row.get("delivery_id")?, row.optional_name("error_kind")?));
    Ok(query.push("ORDER BY delivery_id, number").map(db, read).await?.into_iter().collect())
}
