//! Rows of `merchants`.

pub mod erasure;

use std::collections::BTreeSet;

use serde_json::json;
use uuid::Uuid;

use super::sql::{Database, On, Result, Row, Rows, StoreError, Tx, Value};
use crate::base::id;
use crate::base::page::{Page, Paging};
use crate::base::time::Time;
use crate::domain::access::key::Scope;
use crate::domain::merchants::merchant::{Merchant, Profile};

const COLUMNS: &str = "id, uid, updated_at, name, alias, alert_emails, default_provider, metadata, version, \
    api_version, locked_fields, parent_uid";
/// What `read_merchant` needs beside those.
const PARENT_ID: &str = "(SELECT p.id FROM merchants p WHERE p.uid = merchants.parent_uid) AS parent_id";

/// SQLite's parser nests calls only so deep.
const MOST_LETTERS: usize = 24;

/// The version of a name that no merchant has, and of one that is only a merchant's alias.
pub const ABSENT: i64 = -1;
pub const ALIAS: i64 = -2;

/// Drawn and not counted, so that a merchant who is made again never has a version that a cache knows.
fn new_version() -> i64 {
    rand::random_range(1..i64::MAX)
}

/// The SQL for the version of the merchant whose id is in the column `merchant`.
pub fn version() -> String {
    format!(
        "coalesce((SELECT version FROM merchants WHERE id = merchant),
            (SELECT {ALIAS} FROM merchants WHERE alias = merchant AND alias IS NOT NULL), {ABSENT})"
    )
}

/// Has the next publish for the webhook's merchant read its webhooks again.
pub async fn outdate(tx: &mut Tx, webhook_number: i64) -> Result<()> {
    let sql = "UPDATE merchants SET version = $1 WHERE id = (SELECT merchant_id FROM webhooks WHERE number = $2)";
    tx.query(sql).bind(new_version()).bind(webhook_number).execute(tx).await.map(drop)
}

pub async fn outdate_all(tx: &mut Tx, merchant_ids: impl IntoIterator<Item = &str>) -> Result<()> {
    let query = tx.query("UPDATE merchants SET version = $1 WHERE").bind(new_version());
    query.one_of("id", merchant_ids).execute(tx).await.map(drop)
}

/// Rows that add those of the merchants who are not there yet.
pub fn first_use<'a>(merchant_ids: impl IntoIterator<Item = &'a str>, now: Time) -> Rows {
    let mut rows = Rows::new("merchants", "id, uid, version").on_conflict("DO NOTHING");
    merchant_ids
        .into_iter()
        .for_each(|merchant_id| rows.push([merchant_id.into(), id::new(now).into(), new_version().into()]));
    rows
}

/// Adds the merchant if it is not there, unless its id is another's alias.
pub async fn admit(tx: &mut Tx, merchant_id: &str, now: Time) -> Result<()> {
    if !aliases_among(tx.into(), vec![merchant_id]).await?.is_empty() {
        return Err(StoreError::NameTaken);
    }
    first_use([merchant_id], now).insert(tx).await
}

/// Those of the names that are one merchant's alias, and no merchant's id.
pub async fn aliases_among(on: On<'_>, names: Vec<&str>) -> Result<Vec<String>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    let query = on.query("SELECT alias FROM merchants m WHERE alias IS NOT NULL AND").one_of("alias", names);
    let query = query.push("AND (SELECT 1 FROM merchants WHERE id = m.alias) IS NULL");
    query.map(on, |row| row.get("alias")).await
}

fn read_merchant(row: &Row) -> Result<Merchant> {
    let profile = Profile {
        name: row.get("name")?,
        alias: row.get("alias")?,
        alert_emails: row.list("alert_emails")?,
        default_provider: row.get("default_provider")?,
        metadata: row.json("metadata")?,
        api_version: row.get("api_version")?,
        locked_fields: row.json::<Option<_>>("locked_fields")?.unwrap_or_default(),
        parent_id: row.get("parent_id")?,
    };
    let (uid, updated_at) = (row.get("uid")?, row.optional_time("updated_at")?);
    let created_at = id::time_of(uid);
    Ok(Merchant { id: row.get("id")?, profile, uid, created_at, updated_at: updated_at.unwrap_or(created_at) })
}

pub async fn find(on: On<'_>, merchant_id: &str) -> Result<Option<Merchant>> {
    Ok(on
        .query(format!("SELECT {COLUMNS}, {PARENT_ID} FROM merchants WHERE id = $1"))
        .bind(merchant_id)
        .map(on, read_merchant)
        .await?
        .pop())
}

pub async fn by_ids(on: On<'_>, ids: &[&str]) -> Result<Vec<Merchant>> {
    on.query(format!("SELECT {COLUMNS}, {PARENT_ID} FROM merchants WHERE"))
        .one_of("id", ids.iter().copied())
        .map(on, read_merchant)
        .await
}

/// By its alias, or else its id.
pub async fn find_named(on: On<'_>, name: &str) -> Result<Option<Merchant>> {
    let sql = format!(
        "SELECT {COLUMNS}, {PARENT_ID}, 1 AS rank FROM merchants WHERE id = $1
        UNION ALL SELECT {COLUMNS}, {PARENT_ID}, 2 FROM merchants WHERE alias = $1 AND alias IS NOT NULL ORDER BY rank"
    );
    Ok(on.query(sql).bind(name).map(on, read_merchant).await?.pop())
}

pub async fn oldest(db: &Database, scope: &Scope, after: Uuid, limit: usize) -> Result<Vec<Merchant>> {
    let query = db
        .query(format!("SELECT {COLUMNS}, {PARENT_ID} FROM merchants WHERE uid > $1"))
        .bind(after)
        .and("id =", scope.merchant_id());
    query.push(&format!("ORDER BY uid LIMIT {limit}")).map(db, read_merchant).await
}

pub async fn save(tx: &mut Tx, Merchant { id, profile, updated_at, uid, .. }: &Merchant) -> Result<()> {
    let parent = match &profile.parent_id {
        Some(parent_id) => find(tx.into(), parent_id).await?,
        None => None,
    };
    let mut rows = Rows::new("merchants", COLUMNS).replacing(2);
    rows.push([
        id.as_str().into(),
        (*uid).into(),
        (*updated_at).into(),
        profile.name.as_deref().into(),
        profile.alias.as_deref().into(),
        Value::list(&profile.alert_emails),
        profile.default_provider.as_deref().into(),
        profile.metadata.as_ref().map(|labels| json!(labels).to_string()).into(),
        new_version().into(),
        profile.api_version.as_deref().into(),
        (!profile.locked_fields.is_empty()).then(|| json!(profile.locked_fields).to_string()).into(),
        parent.map(|parent| parent.uid).into(),
    ]);
    rows.insert(tx).await
}

pub async fn list(db: &Database, scope: &Scope, search: Option<&str>, paging: Paging) -> Result<Page<Merchant>> {
    let mut query =
        db.query(format!("SELECT {COLUMNS}, {PARENT_ID} FROM merchants WHERE TRUE")).and("id =", scope.merchant_id());
    if let Some(search) = search {
        // The databases' `lower` may know only ASCII, so each other letter of the search is lowered by itself.
        let (search, mut text) = (search.to_lowercase(), "lower(id || ' ' || coalesce(name, ''))".to_owned());
        let letters = BTreeSet::from_iter(search.chars().filter(|letter| !letter.is_ascii() && letter.is_lowercase()));
        for letter in letters.into_iter().filter(|letter| letter.to_uppercase().len() == 1).take(MOST_LETTERS) {
            text = format!(
                "replace({text}, {}, {})",
                query.param(letter.to_uppercase().to_string()),
                query.param(letter.to_string())
            );
        }
        let found = db.dialect().contains(&text, &query.param(search));
        query = query.push("AND").push(&found);
    }
    let query = query.and("uid <", paging.before()).push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows()));
    Ok(paging.page(query.map(db, read_merchant).await?, |merchant| merchant.uid))
}

/// False if there was none.
pub async fn delete(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    Ok(tx.query("DELETE FROM merchants WHERE id = $1").bind(merchant_id).execute(tx).await? > 0)
}

pub async fn has_children(tx: &mut Tx, uid: Uuid) -> Result<bool> {
    let query = tx.query("SELECT id FROM merchants WHERE parent_uid = $1 AND parent_uid IS NOT NULL LIMIT 1");
    Ok(query.bind(uid).optional(tx).await?.is_some())
}

/// The SQL for the first events that were accepted while `merchant` was their merchant's parent.
pub fn uids_of_children(merchant: &str, condition: &str, limit: usize) -> String {
    format!(
        "SELECT uid FROM events WHERE parent_uid = (SELECT m.uid FROM merchants m WHERE m.id = {merchant})
            AND parent_uid IS NOT NULL AND {condition} ORDER BY parent_uid, uid LIMIT {limit}"
    )
}

pub async fn has_events_of_children(tx: &mut Tx, merchant_id: &str) -> Result<bool> {
    Ok(tx.query(uids_of_children("$1", "TRUE", 1)).bind(merchant_id).optional(tx).await?.is_some())
}
