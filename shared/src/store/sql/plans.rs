//! At the log level `trace`, the plan of each statement is logged before its first run, on the connection that runs it.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use sqlx::{AssertSqlSafe, Row as _};
use tracing::Level;

use super::error::within;
use super::transaction::Open;
use super::{Result, Row, Tx, Value};

pub(super) fn is_wanted(sql: &str) -> bool {
    static LOGGED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
    tracing::enabled!(Level::TRACE) && LOGGED.lock().unwrap_or_else(PoisonError::into_inner).insert(sql.to_owned())
}

pub(super) async fn log(tx: &mut Tx, sql: &str, values: &[Value]) -> Result<()> {
    let lines: Vec<String> = match &mut tx.open {
        Open::Sqlite(open) => {
            let rows = within(tx.patience, open.fetch(format!("EXPLAIN QUERY PLAN {sql}"), values.to_vec())).await?;
            rows.into_iter().map(|row| Row::Sqlite(row).get("detail")).collect::<Result<_>>()?
        }
        Open::Postgres(open) => {
            // Only a prepared statement shows the generic plan, which is the one that runs, and holds no value.
            let list =
                |items: Vec<String>| if items.is_empty() { String::new() } else { format!("({})", items.join(", ")) };
            let types = list(values.iter().map(Value::postgres_type).collect());
            let nulls = list(vec!["NULL".to_owned(); values.len()]);
            let script = format!(
                "PREPARE explained{types} AS {sql}; EXPLAIN (COSTS OFF) EXECUTE explained{nulls}; DEALLOCATE explained"
            );
            let rows = within(tx.patience, sqlx::raw_sql(AssertSqlSafe(script)).fetch_all(open.connection()?)).await?;
            rows.iter().map(|row| row.try_get(0)).collect::<sqlx::Result<_>>()?
        }
    };
    let statement = sql.split_whitespace().collect::<Vec<_>>().join(" ");
    tracing::trace!(statement, plan = lines.join("\n"), "planned a statement");
    Ok(())
}
