//! One table's columns as the two databases describe them, and its values on their way across.

use rusqlite::{Connection, Row};
use uuid::Uuid;

use crate::base::text;
use crate::base::time::Time;
use crate::store::sql::{Engine, Result, Rows, StoreError, Tx, Value};

/// The platform writes this table, and SQLite lets it store anything in any column.
const OUTBOX: &str = "payhook_outbox";

pub struct Table {
    pub name: String,
    pub rows: u64,
    columns: Vec<Column>,
}

struct Column {
    /// In quotes.
    name: String,
    /// Its type in the target, in lower case.
    kind: String,
    sequence: Option<String>,
}

impl Table {
    pub fn read(source: &Connection, name: String) -> rusqlite::Result<Table> {
        let mut columns = source.prepare("SELECT name, lower(type) FROM pragma_table_info(?) ORDER BY cid")?;
        let columns = columns.query_map([&name], |row| {
            Ok(Column { name: format!("\"{}\"", row.get::<_, String>(0)?), kind: row.get(1)?, sequence: None })
        })?;
        let columns = columns.collect::<rusqlite::Result<_>>()?;
        let rows: i64 = source.query_one(&format!("SELECT count(*) FROM {name}"), [], |row| row.get(0))?;
        Ok(Table { name, rows: rows.unsigned_abs(), columns })
    }

    /// Takes the columns' types from PostgreSQL, which tells a UUID from bytes and a time from text.
    pub async fn fit_to(&mut self, tx: &mut Tx) -> Result<()> {
        if tx.engine() == Engine::Sqlite {
            return Ok(());
        }
        let sql = "SELECT format_type(atttypid, NULL) AS kind, pg_get_serial_sequence($1, $2) AS sequence
            FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = CAST($2 AS name)";
        for column in &mut self.columns {
            let row = tx.query(sql).bind(self.name.as_str()).bind(column.name.trim_matches('"')).one(&mut *tx).await?;
            (column.kind, column.sequence) = (row.get("kind")?, row.get("sequence")?);
        }
        Ok(())
    }

    fn list(&self, item: impl Fn(&Column) -> String) -> String {
        self.columns.iter().map(item).collect::<Vec<_>>().join(", ")
    }

    /// Gives every value as bytes; a number comes as its digits.
    pub fn select(&self) -> String {
        format!("SELECT {} FROM {}", self.list(|column| format!("CAST({} AS BLOB)", column.name)), self.name)
    }

    pub fn batch(&self) -> Rows {
        Rows::new(self.name.clone(), self.list(|column| column.name.clone()))
    }

    /// Gives the row's size.
    pub fn add(&self, batch: &mut Rows, row: &Row<'_>, target: Engine) -> Result<usize> {
        let (mut values, mut size) = (Vec::with_capacity(self.columns.len()), 0);
        for (index, column) in self.columns.iter().enumerate() {
            let bytes = row.get_ref(index)?.as_blob().ok();
            size += bytes.map_or(0, <[u8]>::len);
            values.push(match (convert(&column.kind, bytes, target), target) {
                (Some(value), _) => value,
                (None, Engine::Sqlite) => bytes.map(Vec::from).into(),
                // A rejected outbox row is kept only to be looked at.
                (None, Engine::Postgres) if column.kind == "text" && self.name != OUTBOX => {
                    bytes.map(|bytes| String::from_utf8_lossy(bytes).replace('\0', "\u{FFFD}")).into()
                }
                (None, Engine::Postgres) => return Err(self.misfit(column)),
            });
        }
        batch.push(values);
        Ok(size)
    }

    fn misfit(&self, Column { name, kind, .. }: &Column) -> StoreError {
        let fix = if self.name == OUTBOX { "; run payhook on the source until that table is empty" } else { "" };
        StoreError::Setup(format!("{name} of a row in {} is not a valid {kind}{fix}", self.name))
    }

    pub async fn insert(&self, batch: Rows, tx: &mut Tx) -> Result<()> {
        if tx.engine() == Engine::Sqlite || batch.is_empty() {
            return batch.insert(tx).await;
        }
        let names = self.list(|column| column.name.clone());
        let values = self.list(|column| format!("CAST({} AS {})", column.name, column.kind));
        let mut query = tx.query(format!("INSERT INTO {} ({names}) SELECT {values} FROM", self.name));
        let rows = batch.bind_as_table(&mut query);
        query.push(&rows).execute(tx).await.map(drop)
    }

    /// New rows must be numbered after the copied ones.
    pub async fn advance_sequences(&self, tx: &mut Tx) -> Result<()> {
        for Column { name, sequence, .. } in &self.columns {
            if let Some(sequence) = sequence {
                let sql = format!("SELECT setval(to_regclass($1), greatest(max({name}), 1)) FROM {}", self.name);
                tx.query(sql).bind(sequence.as_str()).execute(tx).await?;
            }
        }
        Ok(())
    }
}

/// `None` if the bytes are not a value of this kind.
fn convert(kind: &str, bytes: Option<&[u8]>, target: Engine) -> Option<Value> {
    fn nullable<T>(bytes: Option<&[u8]>, parse: impl Fn(&[u8]) -> Option<T>) -> Option<Value>
    where
        Option<T>: Into<Value>,
    {
        Some(match bytes {
            Some(bytes) => Some(parse(bytes)?).into(),
            None => None.into(),
        })
    }
    match kind {
        "integer" | "bigint" => nullable(bytes, |bytes| str::from_utf8(bytes).ok()?.parse::<i64>().ok()),
        "blob" | "bytea" => nullable(bytes, |bytes| Some(bytes.to_vec())),
        "uuid" => nullable(bytes, |bytes| Uuid::from_slice(bytes).ok()),
        "boolean" => nullable(bytes, |bytes| text::boolean(str::from_utf8(bytes).ok()?)),
        "timestamp with time zone" => {
            nullable(bytes, |bytes| Some(str::from_utf8(bytes).ok()?.parse::<Time>().ok()?.to_string()))
        }
        _ => nullable(bytes, |bytes| {
            str::from_utf8(bytes)
                .ok()
                .filter(|text| target == Engine::Sqlite || !text.contains('\0'))
                .map(str::to_owned)
        }),
    }
}
