//! Many rows in one statement.

use std::borrow::Cow;

use super::error::within;
use super::transaction::Open;
use super::{Database, Engine, Query, Result, Row, Tx, Value, trace};

/// Rows for `table`, or for use as a table in a query.
#[derive(Debug)]
pub struct Rows {
    table: Cow<'static, str>,
    /// Comma-separated.
    columns: String,
    width: usize,
    values: Vec<Value>,
    on_conflict: String,
}

impl Rows {
    pub(in crate::store) fn new(table: impl Into<Cow<'static, str>>, columns: impl Into<String>) -> Rows {
        let (table, columns) = (table.into(), columns.into());
        Rows { table, width: columns.split(',').count(), columns, values: Vec::new(), on_conflict: String::new() }
    }

    pub fn on_conflict(self, action: &str) -> Rows {
        Rows { on_conflict: format!("ON CONFLICT {action}"), ..self }
    }

    /// Has a row replace the one with the same first column, but for its first `kept` columns.
    pub fn replacing(self, kept: usize) -> Rows {
        let names: Vec<&str> = self.columns.split(',').map(str::trim).collect();
        let changes = Vec::from_iter(names[kept..].iter().map(|name| format!("{name} = excluded.{name}")));
        let action = format!("({}) DO UPDATE SET {}", names[0], changes.join(", "));
        self.on_conflict(&action)
    }

    pub fn push(&mut self, row: impl IntoIterator<Item = Value>) {
        self.values.extend(row);
        debug_assert_eq!(self.values.len() % self.width, 0, "a row of {} has the wrong width", self.table);
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Binds the rows, of which there must be some, and gives a `FROM` item named after the table.
    pub fn bind_as_table(self, query: &mut Query) -> String {
        let Rows { table, columns, width, values, .. } = self;
        match query.engine {
            Engine::Postgres => format!("({}) AS {table} ({columns})", select_arrays(query, width, values)),
            Engine::Sqlite => {
                let fields = columns.split(',').zip(&values).enumerate().map(|(index, (column, sample))| {
                    let decode = if sample.is_binary() { "unhex" } else { "" };
                    format!("{decode}(value ->> {index}) AS {}", column.trim())
                });
                let fields = fields.collect::<Vec<_>>().join(", ");
                let rows =
                    values.chunks(width).map(|row| row.iter().map(Value::to_json).collect::<serde_json::Value>());
                let json = query.param(rows.collect::<serde_json::Value>().to_string());
                // The LIMIT keeps the planner from flattening this into the inner side of a join.
                format!("(SELECT {fields} FROM json_each({json}) LIMIT -1) AS {table}")
            }
        }
    }

    /// Binds the rows and gives PostgreSQL's statement that inserts them if `condition` holds.
    fn bind_as_insert(self, query: &mut Query, condition: &str) -> String {
        let Rows { table, columns, width, values, on_conflict } = self;
        trace::rows(&table, values.len() / width);
        format!(
            "INSERT INTO {table} ({columns}) {} WHERE {condition} {on_conflict}",
            select_arrays(query, width, values)
        )
    }

    pub async fn insert(self, tx: &mut Tx) -> Result<()> {
        if self.is_empty() {
            return Ok(());
        }
        let Open::Sqlite(open) = &mut tx.open else {
            let mut query = tx.query("");
            let sql = self.bind_as_insert(&mut query, "TRUE");
            return query.push(&sql).execute(tx).await.map(drop);
        };
        let Rows { table, columns, width, values, on_conflict } = self;
        // With OR FAIL there is no half-done statement to undo, which spares SQLite a journal for each one.
        let sql = format!("INSERT OR FAIL INTO {table} ({columns}) VALUES (?{}) {on_conflict}", ",?".repeat(width - 1));
        trace::statement(&sql);
        trace::rows(&table, values.len() / width);
        within(tx.patience, open.execute_for_each(sql, values)).await
    }
}

impl Database {
    /// Inserts into several tables in one transaction, unless `objections` selects any row. Gives those rows.
    pub(in crate::store) async fn insert_unless(&self, objections: Query, tables: Vec<Rows>) -> Result<Vec<Row>> {
        if self.engine() == Engine::Postgres {
            // One statement is one round trip, and holds no lock while this process thinks.
            let mut query = objections.named("objections");
            for (index, rows) in tables.into_iter().filter(|rows| !rows.is_empty()).enumerate() {
                let insert = rows.bind_as_insert(&mut query, "NOT EXISTS (SELECT 1 FROM objections)");
                query = query.push(&format!(", insert_{index} AS ({insert})"));
            }
            return query
                .push("SELECT * FROM objections")
                .fetch_alone(&self.publisher)
                .await
                .inspect(|_| trace::commit());
        }
        let mut tx = self.write().await?;
        let objections = objections.all(&mut tx).await?;
        if objections.is_empty() {
            for rows in tables {
                rows.insert(&mut tx).await?;
            }
            tx.commit().await?;
        }
        Ok(objections)
    }
}

/// Binds each column as an array. In `FROM`, PostgreSQL would first copy each one into a temporary table.
fn select_arrays(query: &mut Query, width: usize, values: Vec<Value>) -> String {
    let mut arrays: Vec<Vec<Value>> = (0..width).map(|_| Vec::with_capacity(values.len() / width)).collect();
    values.into_iter().enumerate().for_each(|(index, value)| arrays[index % width].push(value));
    let columns = arrays.into_iter().map(|array| format!("unnest({})", query.param(Value::Array(array))));
    format!("SELECT {}", columns.collect::<Vec<_>>().join(", "))
}
