//! Moving the journal into the running totals.

use std::collections::BTreeMap;

use super::figures::oldest_due;
use super::journal::{ALL, SLOWEST, count_columns, read_tallies};
use crate::base::id;
use crate::base::time::Time;
use crate::domain::access::mode::Mode;
use crate::domain::queue::effects::Tally;
use crate::domain::stats::figures::{Counts, MINUTE, MINUTES_KEPT, STORED_WIDTHS, account, floor};
use crate::store::sql::{Database, Lock, Passing, Result, Rows, Tx, unindexed_number};

const FOLD_ROWS: usize = 5000;

/// Moves part of the journal into the totals. True if more is waiting.
pub async fn fold(db: &Database, now: Time) -> Result<bool> {
    let first = db.floor(Passing::Journal);
    if db
        .query("SELECT id FROM stats_journal WHERE id >= $1 ORDER BY id LIMIT 1")
        .bind(first)
        .optional(db)
        .await?
        .is_none()
    {
        return Ok(false);
    }
    let mut tx = db.write().await?;
    if !tx.try_lock(Lock::Stats).await? {
        return Ok(false);
    }
    let oldest = tx
        .dialect()
        .among("id", &format!("(SELECT id FROM stats_journal WHERE id >= $1 ORDER BY id LIMIT {FOLD_ROWS})"));
    let journal = tx
        .query(format!("DELETE FROM stats_journal WHERE {oldest} RETURNING created_at, tallies"))
        .bind(first)
        .all(&mut tx)
        .await?;
    let (mut backlogs, mut minutes) = (BTreeMap::<i64, i64>::new(), BTreeMap::<(i64, i64), Counts>::new());
    for row in &journal {
        let minute = floor(row.get("created_at")?, MINUTE);
        for (number, Tally { waiting, counts }) in read_tallies(row)? {
            for number in [number, account(ALL, number >= 0)] {
                *backlogs.entry(number).or_default() += waiting;
                if counts != Counts::default() {
                    *minutes.entry((number, minute)).or_default() += counts;
                }
            }
        }
    }
    add_to_backlogs(&mut tx, backlogs).await?;
    add_to_buckets(&mut tx, minutes).await?;
    let expired =
        tx.query(format!("DELETE FROM stats_buckets WHERE {} = {MINUTE} AND start < $1", unindexed_number("width")));
    expired.bind(now - MINUTES_KEPT).execute(&mut tx).await?;
    tx.commit().await?;
    Ok(journal.len() == FOLD_ROWS)
}

/// Until a vacuum, the first reader to pass a finished delivery's index entry must visit its row to mark it dead.
/// Passing them here, a few seconds' worth at a time, spares the statistics and the list of pending deliveries.
pub async fn mark_dead_entries(db: &Database, since: Time, now: Time) -> Result<()> {
    if !db.dialect().keeps_dead_entries() {
        return Ok(());
    }
    let (floor, mut tx) = (db.floor(Passing::Wakeups), db.snapshot().await?);
    oldest_due(&mut tx, floor, vec![ALL], Mode::Both, now).await?;
    let recent = "SELECT count(*) FROM (SELECT id FROM delivery_queue WHERE id > $1 ORDER BY id) AS recent";
    tx.query(recent).bind(id::first_at(since)).one(&mut tx).await?;
    tx.commit().await
}

async fn add_to_backlogs(tx: &mut Tx, backlogs: BTreeMap<i64, i64>) -> Result<()> {
    let add = "(webhook_number) DO UPDATE SET waiting = stats_backlog.waiting + excluded.waiting";
    let mut rows = Rows::new("stats_backlog", "webhook_number, waiting").on_conflict(add);
    backlogs
        .into_iter()
        .filter(|(_, change)| *change != 0)
        .for_each(|(number, change)| rows.push([number.into(), change.into()]));
    rows.insert(tx).await
}

async fn add_to_buckets(tx: &mut Tx, minutes: BTreeMap<(i64, i64), Counts>) -> Result<()> {
    let mut buckets = BTreeMap::<[i64; 3], Counts>::new();
    for ((number, minute), counts) in minutes {
        STORED_WIDTHS
            .into_iter()
            .for_each(|width| *buckets.entry([number, width, floor(minute, width)]).or_default() += counts);
    }
    let sums = count_columns().map(|column| match column.as_str() {
        SLOWEST => {
            format!("{column} = {}", tx.dialect().greatest(&format!("stats_buckets.{column}, excluded.{column}")))
        }
        _ => format!("{column} = stats_buckets.{column} + excluded.{column}"),
    });
    let add = format!("(webhook_number, width, start) DO UPDATE SET {}", sums.collect::<Vec<_>>().join(", "));
    let columns = format!("webhook_number, width, start, {}", count_columns().collect::<Vec<_>>().join(", "));
    let mut rows = Rows::new("stats_buckets", columns).on_conflict(&add);
    buckets.into_iter().for_each(|(key, counts)| rows.push(key.into_iter().chain(counts.0).map(Into::into)));
    rows.insert(tx).await
}
