//! Sealing stored rows anew, a few at a time.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::base::crypto::{Cipher, SEALED, Shut};
use crate::provider::KeyPair;
use crate::store::sql::{Database, Result, Row, Tx, Value};

const ROWS_A_STEP: usize = 200;
const BYTES_A_STEP: usize = 4 << 20;

/// A table with sealed columns, in the order in which they are gone through.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Table {
    Webhooks,
    SigningKeys,
    Requests,
    RejectedRows,
    Events,
    Deliveries,
    Attempts,
}

const OF_ATTEMPT: [&str; 6] = ["url", "signature", "request_headers", "response_body", "notes", "error"];
const OF_REJECTED_ROW: [&str; 4] = ["reason", "data", "refs", "callback_url"];

impl Table {
    pub const ALL: [Table; 7] = {
        use Table::*;
        [Webhooks, SigningKeys, Requests, RejectedRows, Events, Deliveries, Attempts]
    };

    /// Its name, the id that its rows are sealed for, and its sealed columns.
    fn parts(self) -> (&'static str, &'static str, &'static [&'static str]) {
        match self {
            Table::Webhooks => ("webhooks", "id", &["secrets"]),
            Table::SigningKeys => ("payhook_signing_keys", "id", &["private_key", "test_private_key"]),
            Table::Requests => ("payhook_requests", "uid", &["seed", "answer"]),
            Table::RejectedRows => ("payhook_outbox_rejected", "uid", &OF_REJECTED_ROW),
            Table::Events => ("events", "uid", &["data", "refs", "callback_url"]),
            Table::Deliveries => ("webhook_deliveries", "id", &OF_ATTEMPT[..5]),
            Table::Attempts => ("delivery_attempts", "delivery_id", &OF_ATTEMPT),
        }
    }

    pub fn name(self) -> &'static str {
        self.parts().0
    }

    /// The others hold secrets, which are always sealed.
    pub fn holds_payloads(self) -> bool {
        self >= Table::RejectedRows
    }

    pub async fn last_id(self, db: &Database) -> Result<Option<Uuid>> {
        let (table, id, _) = self.parts();
        Ok(db
            .query(format!("SELECT {id} FROM {table} ORDER BY {id} DESC LIMIT 1"))
            .map(db, |row| row.get(id))
            .await?
            .pop())
    }

    /// How many rows come after this id, up to `most`.
    pub async fn count_after(self, db: &Database, after: Uuid, most: usize) -> Result<usize> {
        let (table, id, _) = self.parts();
        let sql = format!(
            "SELECT count(*) AS found FROM (SELECT {id} FROM {table} WHERE {id} > $1 ORDER BY {id} LIMIT {most}) AS later"
        );
        db.query(sql).bind(after).one(db).await?.number("found")
    }

    /// The id up to which one step goes from `after`. `None` if no row is left before `end`.
    pub async fn step_end(self, db: &Database, after: Uuid, end: Uuid) -> Result<Option<Uuid>> {
        let (table, id, columns) = self.parts();
        let size =
            Vec::from_iter(columns.iter().map(|column| format!("coalesce(octet_length({column}), 0)"))).join(" + ");
        let sql = format!(
            "SELECT {id}, CAST({size} AS BIGINT) AS size FROM {table} WHERE {id} > $1 AND {id} <= $2 ORDER BY {id} LIMIT {ROWS_A_STEP}"
        );
        let rows =
            db.query(sql).bind(after).bind(end).map(db, |row| Ok((row.get(id)?, row.number::<usize>("size")?))).await?;
        let within = rows
            .into_iter()
            .scan(0, |sum, (id, size)| (std::mem::replace(sum, *sum + size) < BYTES_A_STEP).then_some(id));
        Ok(within.last())
    }

    /// Seals the rows after the first id, up to the second, with the present key. What cannot be opened stays as it is.
    /// Gives the ids of the rows whose first column was in the clear.
    pub async fn reseal(self, tx: &mut Tx, cipher: &Cipher, (after, last): (Uuid, Uuid)) -> Result<Vec<Uuid>> {
        let ((table, id, columns), dialect) = (self.parts(), tx.dialect());
        let selected = columns.iter().map(|column| match self {
            Table::RejectedRows => format!("{} AS {column}", dialect.bytes_of(column)),
            _ => (*column).to_owned(),
        });
        let (selected, number) =
            (Vec::from_iter(selected).join(", "), if self == Table::Attempts { ", number" } else { "" });
        let rows = tx.query(format!(
            "SELECT {id}, {selected}{number} FROM {table} WHERE {id} > $1 AND {id} <= $2 ORDER BY {id}"
        ));
        let mut were_clear = Vec::new();
        for row in rows.bind(after).bind(last).push(&dialect.lock_for_change(table)).all(&mut *tx).await? {
            let (own, mut update, mut changes) =
                (row.get::<Uuid>(id)?, tx.query(format!("UPDATE {table} SET")), Vec::new());
            for column in columns {
                changes.push(format!("{column} = {}", update.param(self.resealed(&row, column, cipher, own)?)));
            }
            let (which, number) =
                (update.param(own), (self == Table::Attempts).then(|| row.get::<i64>("number")).transpose()?);
            update
                .push(&format!("{} WHERE {id} = {which}", changes.join(", ")))
                .and("number =", number)
                .execute(tx)
                .await?;
            if self == Table::Events && !row.get::<&str>("data")?.starts_with(SEALED) {
                were_clear.push(own);
            }
        }
        Ok(were_clear)
    }

    fn resealed(self, row: &Row, column: &str, cipher: &Cipher, id: Uuid) -> Result<Value> {
        if !self.holds_payloads() {
            let context = if column == "test_private_key" { KeyPair::twin_id(id) } else { id }.into_bytes();
            let reseal = |old: Vec<u8>| cipher.open(&old, &context).map_or(old, |plain| cipher.seal(&plain, &context));
            return Ok(row.get::<Option<Vec<u8>>>(column)?.map(reseal).into());
        }
        // The platform may have put anything in a row of the outbox.
        let stored = match self {
            Table::RejectedRows => row.get::<Option<&[u8]>>(column)?.map(String::from_utf8_lossy),
            _ => row.get::<Option<&str>>(column)?.map(Into::into),
        };
        Ok(match stored.as_deref().map(|stored| cipher.open_text(stored, id)) {
            Some(Ok(plain)) => Value::from(&*plain).sealed(cipher.sealer().as_ref(), id),
            Some(Err(Shut::Damaged)) => Value::from(stored.as_deref()).sealed(cipher.sealer().as_ref(), id),
            Some(Err(Shut::MissingKey(_))) | None => stored.as_deref().into(),
        })
    }
}
