//! Rows of `payhook_api_versions`.

use crate::domain::webhooks::script::ApiVersion;
use crate::store::sql::{On, Result, Row, Rows, Tx};

const COLUMNS: &str = "name, revision, description, script, saved_at";

/// `None` for the row that marks a deletion.
fn read_version(row: &Row) -> Result<Option<ApiVersion>> {
    let Some(script) = row.get("script")? else { return Ok(None) };
    let (name, description) = (row.get("name")?, row.get("description")?);
    Ok(Some(ApiVersion {
        name,
        revision: row.number("revision")?,
        description,
        script,
        saved_at: row.time("saved_at")?,
    }))
}

/// With no `revision`, the present one.
pub async fn find(on: On<'_>, name: &str, revision: Option<u32>) -> Result<Option<ApiVersion>> {
    let query = on.query(format!("SELECT {COLUMNS} FROM payhook_api_versions WHERE name = $1")).bind(name);
    let query = query.and("revision =", revision).push("ORDER BY revision DESC LIMIT 1");
    Ok(query.map(on, read_version).await?.pop().flatten())
}

pub async fn all(on: On<'_>) -> Result<Vec<ApiVersion>> {
    let query = on.query(format!("SELECT {COLUMNS} FROM payhook_api_versions v WHERE"));
    let query =
        query.push("revision = (SELECT max(revision) FROM payhook_api_versions WHERE name = v.name) ORDER BY name");
    Ok(query.map(on, read_version).await?.into_iter().flatten().collect())
}

/// It counts on after a deletion, so that an old attempt never names a new script.
pub async fn next_revision(tx: &mut Tx, name: &str) -> Result<u32> {
    let query = tx.query("SELECT coalesce(max(revision), 0) + 1 AS next FROM payhook_api_versions WHERE name = $1");
    query.bind(name).one(tx).await?.number("next")
}

pub async fn insert(tx: &mut Tx, version: &ApiVersion, is_deletion: bool) -> Result<()> {
    let (mut rows, script) = (Rows::new("payhook_api_versions", COLUMNS), (!is_deletion).then_some(&*version.script));
    let ApiVersion { name, revision, description, saved_at, .. } = version;
    rows.push([
        name.as_str().into(),
        (*revision).into(),
        description.as_str().into(),
        script.into(),
        (*saved_at).into(),
    ]);
    rows.insert(tx).await
}

/// A merchant that is pinned to it, or whose webhook is.
pub async fn any_user(tx: &mut Tx, name: &str) -> Result<Option<String>> {
    let user = |column, table| {
        format!("(SELECT {column} FROM {table} WHERE api_version = $1 AND api_version IS NOT NULL LIMIT 1)")
    };
    let query =
        tx.query(format!("SELECT coalesce({}, {}) AS id", user("merchant_id", "webhooks"), user("id", "merchants")));
    query.bind(name).one(tx).await?.get("id")
}
