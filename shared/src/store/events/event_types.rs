//! The event catalogue.

use std::sync::Arc;

use serde_json::json;

use crate::domain::events::event_types::{Catalogue, EventType};
use crate::store::sql::{Database, On, Result, Row, Rows, Tx};

pub async fn version(db: &Database) -> Result<i64> {
    db.query("SELECT catalogue_version FROM payhook_state").one(db).await?.get("catalogue_version")
}

/// Also keeps other changes out until the transaction ends. Gives how many types there are.
pub async fn begin_change(tx: &mut Tx) -> Result<usize> {
    tx.query("UPDATE payhook_state SET catalogue_version = catalogue_version + 1").execute(tx).await?;
    tx.query("SELECT count(*) AS types FROM payhook_event_types").one(tx).await?.number("types")
}

/// All, or the one with this name.
pub async fn read(on: On<'_>, name: Option<&str>) -> Result<Catalogue> {
    let read = |row: &Row| {
        let known = EventType::new(row.get("name")?, row.get("uid")?, row.time("updated_at")?, row.json("definition")?);
        Ok((known.name.clone(), Arc::new(known)))
    };
    let query =
        on.query("SELECT name, uid, updated_at, definition FROM payhook_event_types WHERE TRUE").and("name =", name);
    Ok(Catalogue(query.map(on, read).await?.into_iter().collect()))
}

pub async fn save(tx: &mut Tx, EventType { name, id, updated_at, definition, .. }: &EventType) -> Result<()> {
    let mut rows = Rows::new("payhook_event_types", "name, uid, updated_at, definition").replacing(2);
    rows.push([name.as_str().into(), (*id).into(), (*updated_at).into(), json!(definition).to_string().into()]);
    rows.insert(tx).await
}

/// False if there was none.
pub async fn delete(tx: &mut Tx, name: &str) -> Result<bool> {
    Ok(tx.query("DELETE FROM payhook_event_types WHERE name = $1").bind(name).execute(tx).await? > 0)
}
