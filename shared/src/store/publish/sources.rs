//! Rows of `payhook_sources`.

use std::time::Duration;

use uuid::Uuid;

use crate::base::time::Time;
use crate::domain::publish::source::SourceState;
use crate::store::sql::{Database, Result, Row, Rows, Tx};

/// A row that has not been written for this long is a dead process's.
const SILENT: Duration = Duration::from_secs(45);

/// With no state, the reader has stopped.
pub async fn note(tx: &mut Tx, reader: Uuid, state: Option<&SourceState>, now: Time) -> Result<()> {
    tx.query("DELETE FROM payhook_sources WHERE id = $1 OR seen_at < $2")
        .bind(reader)
        .bind(now - SILENT)
        .execute(tx)
        .await?;
    let mut rows = Rows::new("payhook_sources", "id, name, lag, error, seen_at");
    if let Some(SourceState { name, lag, error }) = state {
        rows.push([reader.into(), name.as_str().into(), (*lag).into(), error.as_deref().into(), now.into()]);
    }
    rows.insert(tx).await
}

/// For each source, the worst that any of its readers sees.
pub async fn states(db: &Database, now: Time) -> Result<Vec<SourceState>> {
    let sql = "SELECT name, max(lag) AS lag, max(error) AS error FROM payhook_sources WHERE seen_at >= $1 GROUP BY name ORDER BY name";
    let read = |row: &Row| Ok(SourceState { name: row.get("name")?, lag: row.get("lag")?, error: row.get("error")? });
    db.query(sql).bind(now - SILENT).map(db, read).await
}
