//! The transactional outbox. A row becomes an event in the transaction that deletes it, so it does so exactly once.
//! There is no high-water mark, so a row that commits late is not skipped.

use serde::Serialize;
use serde_json::value::RawValue;
use utoipa::ToSchema;
use uuid::Uuid;

use super::Store;
use super::publish::{Directory, Plan};
use super::sql::{Engine, Lock, On, Result, Row, Tx};
use crate::event::{EventInput, NewEvent};
use crate::input::{Invalid, Rules};
use crate::key::Scope;
use crate::page::{Page, Paging};
use crate::time::Time;
use crate::{id, text};

const CHUNK_ROWS: usize = 500;
const CHUNK_BYTES: usize = 4 << 20;
const COLUMNS: [&str; 8] =
    ["merchant_id", "type", "data", "id", "livemode", "ordering_key", "deliver_at", "callback_url"];

/// A row that could not become an event. Each value is cut to 4,096 characters; the table has the whole.
#[derive(Debug, Clone, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
pub struct RejectedRow {
    #[serde(skip)]
    uid: Uuid,
    pub reason: String,
    pub rejected_at: Time,
    pub merchant_id: Option<String>,
    #[serde(rename = "type")]
    pub event_type: Option<String>,
    pub data: Option<String>,
    pub id: Option<String>,
    pub livemode: Option<String>,
    pub ordering_key: Option<String>,
    pub deliver_at: Option<String>,
    pub callback_url: Option<String>,
}

fn as_text(engine: Engine, column: &str) -> String {
    match (engine, column) {
        (Engine::Postgres, "deliver_at") => "to_json(deliver_at) #>> '{}'".to_owned(),
        (Engine::Postgres, _) => format!("CAST({column} AS TEXT)"),
        (Engine::Sqlite, _) => column.to_owned(),
    }
}

/// SQLite lets the platform store anything in any column, so values are read as bytes and decoded here.
fn as_bytes(engine: Engine, value: &str, name: &str) -> String {
    engine.pick(format!("CAST({value} AS BLOB) AS {name}"), format!("convert_to({value}, 'UTF8') AS {name}"))
}

fn read_text(row: &Row, column: &str) -> Result<Option<String>, Invalid> {
    let bytes: Option<&[u8]> = row.get(column).map_err(|error| Invalid::new(column, error))?;
    let text =
        bytes.map(text::decode).transpose().map_err(|error| Invalid::new(column, format!("is not text: {error}")))?;
    Ok(text.map(Into::into))
}

fn read_event(row: &Row, rules: &Rules) -> Result<NewEvent, Invalid> {
    let required = |column| read_text(row, column)?.ok_or_else(|| Invalid::new(column, "is required"));
    let data = required("data")?;
    let data: &RawValue =
        serde_json::from_str(&data).map_err(|error| Invalid::new("data", format!("is not JSON: {error}")))?;
    let livemode = match read_text(row, "livemode")? {
        None => None,
        Some(given) => Some(text::boolean(&given).ok_or_else(|| Invalid::new("livemode", "must be true or false"))?),
    };
    let deliver_at = read_text(row, "deliver_at")?.map(|text| text.parse::<Time>()).transpose();
    let input = EventInput {
        merchant_id: Some(required("merchant_id")?),
        event_type: required("type")?,
        data,
        id: read_text(row, "id")?,
        livemode,
        ordering_key: read_text(row, "ordering_key")?,
        deliver_at: deliver_at.map_err(|error| Invalid::new("deliver_at", error))?,
        callback_url: read_text(row, "callback_url")?,
    };
    input.check(rules)
}

impl Store {
    /// Turns the oldest rows into events. True if more may be waiting.
    pub(super) async fn drain_outbox(&self, rules: &Rules) -> Result<bool> {
        let first = self.db.query("SELECT position FROM payhook_outbox ORDER BY position LIMIT 1");
        if first.optional(&self.db).await?.is_none() {
            return Ok(false);
        }
        match self.drain_rows(rules, CHUNK_ROWS).await {
            // Go singly up to the row that the database refuses, so that it alone is set aside.
            Err(error) if error.is_about_data() && !error.is_race() => self.drain_rows(rules, 1).await,
            drained => drained,
        }
    }

    async fn drain_rows(&self, rules: &Rules, limit: usize) -> Result<bool> {
        let mut tx = self.db.write().await?;
        // One at a time, so that rows become events in the order they were inserted.
        if !tx.try_lock(Lock::Outbox).await? {
            return Ok(false);
        }
        let engine = tx.engine();
        let sizes = COLUMNS.map(|column| format!("coalesce(octet_length({}), 0)", as_text(engine, column))).join(" + ");
        let sizes = format!(
            "SELECT position, CAST(0 AS BIGINT) + {sizes} AS size FROM payhook_outbox ORDER BY position LIMIT {limit}"
        );
        let sizes =
            tx.query(sizes).map(&mut tx, |row| Ok((row.get::<i64>("position")?, row.number::<usize>("size")?))).await?;
        let (mut taken, mut bytes, largest) = (Vec::new(), 0, rules.limits.max_event_bytes);
        for (position, size) in sizes {
            // White space does not count toward the limit, but a row this large is not worth reading.
            if size > largest.saturating_mul(4).saturating_add(1 << 16) {
                self.reject(&mut tx, position, &format!("`data` is larger than {largest} bytes (--max-event-bytes)"))
                    .await?;
            } else if bytes < CHUNK_BYTES {
                bytes += size;
                taken.push(position);
            }
        }
        let values = COLUMNS.map(|column| as_bytes(engine, &as_text(engine, column), column)).join(", ");
        let rows = tx
            .query(format!("SELECT position, {values} FROM payhook_outbox WHERE"))
            .one_of("position", taken.iter().copied());
        let mut events = Vec::new();
        for row in rows.push("ORDER BY position").all(&mut tx).await? {
            match read_event(&row, rules) {
                Ok(event) => events.push((row.get::<i64>("position")?, event)),
                Err(invalid) => self.reject(&mut tx, row.get("position")?, &invalid.to_string()).await?,
            }
        }
        let batches: Vec<&[NewEvent]> = events.iter().map(|(_, event)| std::slice::from_ref(event)).collect();
        let (plan, answers) = Plan::make(self, On::Tx(&mut tx), &mut Directory::default(), &batches).await?;
        for ((position, _), answer) in events.iter().zip(&answers) {
            if let Err(error) = answer {
                self.reject(&mut tx, *position, &error.to_string()).await?;
            }
        }
        let stored = async {
            let effects = plan.insert(&mut tx).await?;
            tx.query("DELETE FROM payhook_outbox WHERE")
                .one_of("position", taken.iter().copied())
                .execute(&mut tx)
                .await?;
            self.commit(tx, effects).await
        };
        match (stored.await, taken.as_slice()) {
            (Ok(()), _) => answers.iter().flatten().for_each(|events| self.metrics.count_accepted(events)),
            (Err(error), &[position]) if error.is_about_data() && !error.is_race() => {
                let mut tx = self.db.write().await?;
                tx.lock(Lock::Outbox).await?;
                self.reject(&mut tx, position, &format!("the database refused the event: {error}")).await?;
                tx.commit().await?;
            }
            (Err(error), _) => return Err(error),
        }
        Ok(!taken.is_empty())
    }

    async fn reject(&self, tx: &mut Tx, position: i64, reason: &str) -> Result<()> {
        tracing::warn!(reason, "set an outbox row aside; GET /api/v1/outbox/rejected lists such rows");
        let (columns, values) = (COLUMNS.join(", "), COLUMNS.map(|column| as_text(tx.engine(), column)).join(", "));
        let copy = format!(
            "INSERT INTO payhook_outbox_rejected (uid, reason, {columns}) SELECT $1, $2, {values} FROM payhook_outbox WHERE position = $3"
        );
        tx.query(copy).bind(id::new(self.clock.now())).bind(reason).bind(position).execute(tx).await?;
        tx.query("DELETE FROM payhook_outbox WHERE position = $1").bind(position).execute(tx).await.map(drop)
    }

    pub async fn rejected_outbox_rows(&self, scope: &Scope, paging: Paging) -> Result<Page<RejectedRow>> {
        let values =
            COLUMNS.map(|column| as_bytes(self.db.engine(), &format!("substr({column}, 1, 4096)"), column)).join(", ");
        let query = self.db.query(format!("SELECT uid, reason, {values} FROM payhook_outbox_rejected WHERE TRUE"));
        let query = query.within(scope, "merchant_id").and("uid <", paging.before());
        let read = |row: &Row| {
            let text = |column| {
                row.get::<Option<&[u8]>>(column).map(|bytes| bytes.map(|bytes| String::from_utf8_lossy(bytes).into()))
            };
            Ok(RejectedRow {
                uid: row.get("uid")?,
                reason: row.get("reason")?,
                rejected_at: id::time_of(row.get("uid")?),
                merchant_id: text("merchant_id")?,
                event_type: text("type")?,
                data: text("data")?,
                id: text("id")?,
                livemode: text("livemode")?,
                ordering_key: text("ordering_key")?,
                deliver_at: text("deliver_at")?,
                callback_url: text("callback_url")?,
            })
        };
        let rows = query.push(&format!("ORDER BY uid DESC LIMIT {}", paging.rows())).map(&self.db, read).await?;
        Ok(paging.page(rows, |row| row.uid))
    }
}
