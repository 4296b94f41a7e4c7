//! Attempts. The one that succeeded lies in its delivery's row of `webhook_deliveries`, and others in `delivery_attempts`.

use std::collections::{HashMap, HashSet};

use serde_json::json;
use uuid::Uuid;

use super::header_codes;
use crate::base::crypto::{Cipher, SEALED, Sealer};
use crate::base::page::{Page, Paging};
use crate::domain::history::delivery::{Attempt, ErrorKind, Notes, SentRequest};
use crate::domain::queue::sending::DueDelivery;
use crate::store::sql::{Database, On, Result, Row, Rows, Tx, Value, unindexed_text};

/// What both tables have of an attempt.
pub const COLUMNS: &str = "attempted_at, duration_ms, response_status, fingerprint, url, provider, signature, \
    request_headers, response_body, signed_with, notes";

/// Failures are indexed, and those indexes are kept off the table that every delivery goes to.
pub fn fits_in_delivery(attempt: &Attempt) -> bool {
    attempt.error_kind.is_none() && attempt.response_status.is_some_and(|status| status < 300)
}

/// For `COLUMNS`.
pub fn values(attempt: Option<&Attempt>, sealer: Option<&Sealer>, delivery_id: Uuid) -> [Value; 11] {
    let sealed = |value: Value| value.sealed(sealer, delivery_id);
    let request = attempt.and_then(|attempt| attempt.request.as_ref());
    let notes = attempt.map(|attempt| &attempt.notes).filter(|notes| **notes != Notes::default());
    [
        attempt.map(|attempt| attempt.attempted_at).into(),
        attempt.map(|attempt| attempt.duration_ms).into(),
        attempt.and_then(|attempt| attempt.response_status).into(),
        request.map(|request| request.fingerprint).into(),
        sealed(attempt.map(|attempt| attempt.url.as_str()).into()),
        attempt.map(|attempt| attempt.provider.as_str()).into(),
        sealed(request.map(|request| request.signature.as_str()).into()),
        sealed(request.map(|request| header_codes::pack(&request.headers)).into()),
        sealed(attempt.and_then(|attempt| attempt.response_body.as_deref()).into()),
        attempt.and_then(|attempt| attempt.signed_with).map(|secret| secret.as_str()).into(),
        sealed(notes.map(|notes| json!(notes).to_string()).into()),
    ]
}

pub fn rows() -> Rows {
    Rows::new("delivery_attempts", format!("delivery_id, number, merchant_id, error_kind, error, {COLUMNS}"))
}

pub fn row(delivery: &DueDelivery, attempt: &Attempt, sealer: Option<&Sealer>) -> impl Iterator<Item = Value> + use<> {
    let own = [
        delivery.id.into(),
        attempt.number.into(),
        (&delivery.merchant_id).into(),
        attempt.error_kind.map(|kind| kind.as_str()).into(),
        Value::from(attempt.error.as_deref()).sealed(sealer, delivery.id),
    ];
    own.into_iter().chain(values(Some(attempt), sealer, delivery.id))
}

/// What to select from `webhook_deliveries` for `read_attempt`.
pub fn of_delivery_row() -> String {
    format!("attempts AS number, CAST(NULL AS TEXT) AS error_kind, CAST(NULL AS TEXT) AS error, {COLUMNS}")
}

pub fn read_notes(row: &Row, cipher: &Cipher, delivery_id: Uuid) -> Result<Notes> {
    Ok(row.shown("notes", cipher, delivery_id)?.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default())
}

pub fn read_attempt(row: &Row, cipher: &Cipher, delivery_id: Uuid) -> Result<Attempt> {
    let text = |column| row.shown(column, cipher, delivery_id);
    let request = match row.get("fingerprint")? {
        Some(fingerprint) => {
            let headers = header_codes::unpack(&text("request_headers")?.unwrap_or_default());
            Some(SentRequest { headers, signature: text("signature")?.unwrap_or_default(), fingerprint })
        }
        None => None,
    };
    Ok(Attempt {
        number: row.number("number")?,
        attempted_at: row.time("attempted_at")?,
        duration_ms: row.number("duration_ms")?,
        url: text("url")?.unwrap_or_default(),
        response_status: row.optional_number("response_status")?,
        response_body: text("response_body")?,
        error_kind: row.optional_name("error_kind")?,
        error: text("error")?,
        signed_with: row.optional_name("signed_with")?,
        notes: read_notes(row, cipher, delivery_id)?,
        provider: row.get("provider")?,
        request,
    })
}

pub async fn list(db: &Database, delivery_id: Uuid, paging: Paging) -> Result<Page<Attempt>> {
    let before = paging.before().map(|cursor| i64::try_from(cursor.as_u128()).unwrap_or(i64::MAX));
    let sql = format!(
        "SELECT number, error_kind, error, {COLUMNS} FROM delivery_attempts WHERE delivery_id = $1 AND number < $2
         UNION ALL SELECT {} FROM webhook_deliveries WHERE id = $1 AND attempts < $2 AND attempted_at IS NOT NULL
         ORDER BY number DESC LIMIT {}",
        of_delivery_row(),
        paging.rows()
    );
    let attempts = db
        .query(sql)
        .bind(delivery_id)
        .bind(before.unwrap_or(i64::MAX))
        .map(db, |row| read_attempt(row, &db.cipher, delivery_id))
        .await?;
    Ok(paging.page(attempts, |attempt| Uuid::from_u128(attempt.number.into())))
}

/// Each with its delivery's id, by their numbers.
pub async fn of_deliveries(db: &Database, ids: &[Uuid]) -> Result<Vec<(Uuid, Attempt)>> {
    let query =
        db.query(format!("SELECT delivery_id, number, error_kind, error, {COLUMNS} FROM delivery_attempts WHERE"));
    let query = query.one_of("delivery_id", ids.iter().copied());
    let query = query.push(&format!(
        "UNION ALL SELECT id, {} FROM webhook_deliveries WHERE attempted_at IS NOT NULL AND",
        of_delivery_row()
    ));
    let read = |row: &Row| row.get("delivery_id").and_then(|id| Ok((id, read_attempt(row, &db.cipher, id)?)));
    query.one_of("id", ids.iter().copied()).push("ORDER BY number").map(db, read).await
}

/// Each table with what erases an answer there, and its names for the delivery and the attempt. An error may quote the
/// answer, a redirect's `Location` or the event. In this order, an attempt that moves meanwhile is not missed.
const ERASE: [(&str, &str, &str); 2] = [
    ("UPDATE webhook_deliveries SET response_body = NULL, notes = NULL", "id", "attempts"),
    (
        "UPDATE delivery_attempts SET response_body = NULL, notes = NULL, error = CASE
            WHEN error_kind = 'body' THEN 'the answer did not count as success'
            WHEN error_kind = 'status' AND response_status IS NOT NULL THEN 'answered ' || CAST(response_status AS TEXT)
            WHEN error_kind IS NOT NULL THEN 'its details have been erased' END",
        "delivery_id",
        "number",
    ),
];

pub async fn erase_answer(tx: &mut Tx, delivery_id: Uuid, number: u32) -> Result<()> {
    for (erase, delivery, attempt) in ERASE {
        let query = tx.query(format!("{erase} WHERE {delivery} = $1 AND {attempt} = $2"));
        query.bind(delivery_id).bind(number).execute(tx).await?;
    }
    Ok(())
}

/// Erases the answers, and all that was kept of the requests, as any of it may have been made from the event.
pub async fn erase_exchanges(tx: &mut Tx, delivery_ids: Vec<Uuid>, callback_url: Option<&str>) -> Result<()> {
    for (erase, delivery, _) in ERASE {
        let query = tx.query(erase).push(", request_headers = NULL, signature = NULL, fingerprint = NULL,");
        // A sealed URL cannot be compared, so with a `callback_url` it goes.
        let is_callback = format!("url = $1 OR ($1 IS NOT NULL AND url LIKE '{SEALED}%')");
        let query = query.push(&format!("url = CASE WHEN {is_callback} THEN '' ELSE url END WHERE")).bind(callback_url);
        query.one_of(delivery, delivery_ids.iter().copied()).execute(tx).await?;
    }
    Ok(())
}

/// The SQL for when the delivery with this id first succeeded, unless its own row says that.
pub fn first_success(delivery_id: &str) -> String {
    let succeeded = unindexed_text("error_kind");
    format!(
        "(SELECT attempted_at FROM delivery_attempts WHERE delivery_id = {delivery_id} AND {succeeded} IS NULL
          ORDER BY number LIMIT 1)"
    )
}

/// Those of the deliveries that have succeeded before, though that is not their status.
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
    let ids = || delivery_ids.iter().copied();
    let query =
        db.query("SELECT delivery_id, number, error_kind FROM delivery_attempts WHERE").one_of("delivery_id", ids());
    let query =
        query.push("UNION ALL SELECT id, attempts, NULL FROM webhook_deliveries WHERE attempted_at IS NOT NULL AND");
    let read = |row: &Row| Ok((row.get("delivery_id")?, row.optional_name("error_kind")?));
    Ok(query.one_of("id", ids()).push("ORDER BY number").map(db, read).await?.into_iter().collect())
}
