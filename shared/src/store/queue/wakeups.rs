//! Notes that lanes have work. They are written with the work and folded into lanes later, so publishing locks no lane.

use std::collections::BTreeMap;

use serde_json::json;

use crate::base::time::Time;
use crate::domain::queue::effects::{Effects, keep_earliest};
use crate::store::sql::{Database, Passing, Result, Row, Rows, Tx};

const WAKEUPS_A_TURN: usize = 2000;

/// `origin` is a process that will tell its own dispatcher directly, or 0.
pub fn rows(effects: &Effects, origin: i64) -> Rows {
    let mut rows = Rows::new("lane_wakeups", "created_at, origin, entries");
    if !effects.wakeups.is_empty() {
        // Each is `[webhook number, due time]`.
        let entries: Vec<[i64; 2]> = effects.wakeups.iter().map(|(number, due_at)| [*number, due_at.0]).collect();
        rows.push([effects.now.into(), origin.into(), json!(entries).to_string().into()]);
    }
    rows
}

fn read_entries(row: &Row) -> Result<impl Iterator<Item = (i64, Time)> + use<>> {
    Ok(row.json::<Vec<(i64, i64)>>("entries")?.into_iter().map(|(number, due_at)| (number, Time(due_at))))
}

pub struct Wakeups {
    pub all: BTreeMap<i64, Time>,
    /// Those that the dispatcher of this process has not been told of directly.
    pub news: BTreeMap<i64, Time>,
    pub more: bool,
}

pub async fn take(db: &Database, tx: &mut Tx, origin: i64) -> Result<Wakeups> {
    let oldest = tx
        .dialect()
        .among("id", &format!("(SELECT id FROM lane_wakeups WHERE id >= $1 ORDER BY id LIMIT {WAKEUPS_A_TURN})"));
    let rows = tx.query(format!("DELETE FROM lane_wakeups WHERE {oldest} RETURNING origin, entries"));
    let rows = rows.bind(db.floor(Passing::Wakeups)).all(tx).await?;
    let mut wakeups = Wakeups { all: BTreeMap::new(), news: BTreeMap::new(), more: rows.len() == WAKEUPS_A_TURN };
    for row in rows {
        let is_news = row.get::<i64>("origin")? != origin;
        for (number, due_at) in read_entries(&row)? {
            keep_earliest(&mut wakeups.all, number, due_at);
            if is_news {
                keep_earliest(&mut wakeups.news, number, due_at);
            }
        }
    }
    Ok(wakeups)
}

/// When the oldest was written.
pub async fn oldest(db: &Database) -> Result<Option<Time>> {
    let oldest = db
        .query("SELECT created_at FROM lane_wakeups WHERE id >= $1 ORDER BY id LIMIT 1")
        .bind(db.floor(Passing::Wakeups));
    Ok(oldest.map(db, |row| row.time("created_at")).await?.pop())
}

/// The lanes that are next to be woken.
pub async fn peek(tx: &mut Tx, floor: i64) -> Result<Vec<i64>> {
    let mut numbers = Vec::new();
    for row in
        tx.query("SELECT entries FROM lane_wakeups WHERE id >= $1 ORDER BY id LIMIT 100").bind(floor).all(tx).await?
    {
        numbers.extend(read_entries(&row)?.map(|(number, _)| number));
    }
    Ok(numbers)
}
