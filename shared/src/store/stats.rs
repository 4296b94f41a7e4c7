//! Figures for dashboards, read from small running totals and the part of the journal not yet folded into them.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::Store;
use super::effects::{self, Tally};
use super::queue::{QUEUE, from_where};
use super::sql::{Engine, Lock, Result, Row, Rows, Tx};
use crate::id;
use crate::key::Scope;
use crate::stats::{Bucket, Counts, LATENCY_BINS, Stats, TOTALS};
use crate::time::{Period, Time};

const MINUTE: i64 = 60_000;
const HOUR: i64 = 60 * MINUTE;
const DAY: i64 = 24 * HOUR;
const STORED_WIDTHS: [i64; 3] = [MINUTE, HOUR, DAY];
const SHOWN_WIDTHS: [i64; 7] = [MINUTE, 5 * MINUTE, HOUR, 3 * HOUR, 6 * HOUR, DAY, 7 * DAY];
const MOST_BUCKETS: i64 = 100;
const MINUTES_KEPT: Duration = Duration::from_secs(2 * 24 * 3600);
const FOLD_ROWS: usize = 5000;

/// The webhook number under which the sums over all webhooks are kept.
const ALL: i64 = 0;

fn count_columns() -> impl Iterator<Item = String> {
    TOTALS.into_iter().map(String::from).chain(LATENCY_BINS.map(|end| format!("within_{end}")))
}

fn read_counts(row: &Row) -> Result<Counts> {
    let mut counts = Counts::default();
    for (count, column) in counts.0.iter_mut().zip(count_columns()) {
        *count = row.get(&column)?;
    }
    Ok(counts)
}

fn floor(time: i64, width: i64) -> i64 {
    time - time.rem_euclid(width)
}

impl Store {
    /// Moves part of the journal into the totals. True if more is waiting.
    pub(super) async fn fold_stats(&self) -> Result<bool> {
        if self.db.query("SELECT id FROM stats_journal ORDER BY id LIMIT 1").optional(&self.db).await?.is_none() {
            return Ok(false);
        }
        let mut tx = self.db.write().await?;
        if !tx.try_lock(Lock::Stats).await? {
            return Ok(false);
        }
        let oldest = tx.engine().among("id", &format!("(SELECT id FROM stats_journal ORDER BY id LIMIT {FOLD_ROWS})"));
        let journal = tx
            .query(format!("DELETE FROM stats_journal WHERE {oldest} RETURNING created_at, entries"))
            .all(&mut tx)
            .await?;
        let (mut backlogs, mut minutes) = (BTreeMap::<i64, i64>::new(), BTreeMap::<(i64, i64), Counts>::new());
        for row in &journal {
            let minute = floor(row.get("created_at")?, MINUTE);
            for (number, Tally { waiting, counts }) in effects::read_tallies(row)? {
                for number in [number, ALL] {
                    *backlogs.entry(number).or_default() += waiting;
                    if counts != Counts::default() {
                        *minutes.entry((number, minute)).or_default() += counts;
                    }
                }
            }
        }
        add_to_backlogs(&mut tx, backlogs).await?;
        add_to_buckets(&mut tx, minutes).await?;
        let expired = tx.query(format!("DELETE FROM stats_buckets WHERE width + 0 = {MINUTE} AND start < $1"));
        expired.bind(self.clock.now() - MINUTES_KEPT).execute(&mut tx).await?;
        tx.commit().await?;
        if let (Engine::Postgres, Some(first)) = (self.db.engine(), journal.first()) {
            self.mark_dead_entries(first.time("created_at")?).await?;
        }
        Ok(journal.len() == FOLD_ROWS)
    }

    /// Until a vacuum, the first reader to pass a finished delivery's index entry must visit its row to mark it dead.
    /// Passing them here, a few seconds' worth at a time, spares the statistics and the list of pending deliveries.
    async fn mark_dead_entries(&self, since: Time) -> Result<()> {
        let mut tx = self.db.snapshot().await?;
        oldest_due(&mut tx, vec![ALL], self.clock.now()).await?;
        let recent = "SELECT count(*) FROM (SELECT id FROM delivery_queue WHERE id > $1 ORDER BY id) AS recent";
        tx.query(recent).bind(id::first_at(since)).one(&mut tx).await?;
        tx.commit().await
    }

    /// Without a period, the last 24 hours. A `webhook_number` must lie within the scope.
    pub async fn stats(&self, scope: &Scope, webhook_number: Option<i64>, period: Period) -> Result<Stats> {
        let now = self.clock.now();
        let until = period.until.map_or(now.0 + 1, |until| until.0);
        let since = period.since.map_or(until - DAY, |since| since.0).min(until - 1);
        let finest = if Time(since) < now - MINUTES_KEPT { HOUR } else { MINUTE };
        let width = SHOWN_WIDTHS.into_iter().find(|width| *width >= finest && until - since <= width * MOST_BUCKETS);
        let width = width.unwrap_or(((until - since) / MOST_BUCKETS / DAY + 1) * DAY);
        let (since, until) = (floor(since, width), floor(until - 1, width) + width);

        let mut tx = self.db.snapshot().await?;
        let numbers: Vec<i64> = match (webhook_number, scope) {
            (Some(number), _) => vec![number],
            (None, Scope::All) => vec![ALL],
            (None, Scope::Merchant(merchant_id)) => {
                let webhooks =
                    tx.query("SELECT number FROM webhooks WHERE merchant_id = $1").bind(merchant_id.as_str());
                webhooks.map(&mut tx, |row| row.get("number")).await?
            }
        };
        let mut buckets: BTreeMap<i64, Counts> =
            (0..(until - since) / width).map(|index| (since + index * width, Counts::default())).collect();
        let mut add = |time: i64, counts: Counts| buckets.get_mut(&floor(time, width)).map(|sum| *sum += counts);
        let sums = count_columns()
            .map(|column| format!("CAST(sum({column}) AS BIGINT) AS {column}"))
            .collect::<Vec<_>>()
            .join(", ");
        let stored = tx
            .query(format!("SELECT start + 0 AS time, {sums} FROM stats_buckets WHERE width = $1 AND start >= $2 AND start < $3 AND"))
            .bind(STORED_WIDTHS.into_iter().rfind(|stored| width % stored == 0))
            .bind(since)
            .bind(until)
            .one_of("webhook_number", numbers.iter().copied());
        for row in stored.push("GROUP BY 1").all(&mut tx).await? {
            add(row.get("time")?, read_counts(&row)?);
        }
        let backlog = tx.query("SELECT CAST(coalesce(sum(waiting), 0) AS BIGINT) AS waiting FROM stats_backlog WHERE");
        let mut backlog: i64 =
            backlog.one_of("webhook_number", numbers.iter().copied()).one(&mut tx).await?.get("waiting")?;
        let wanted: HashSet<i64> = numbers.iter().copied().collect();
        for row in tx.query("SELECT created_at, entries FROM stats_journal ORDER BY id").all(&mut tx).await? {
            let mut counts = Counts::default();
            for (_, tally) in
                effects::read_tallies(&row)?.filter(|(number, _)| numbers == [ALL] || wanted.contains(number))
            {
                backlog += tally.waiting;
                counts += tally.counts;
            }
            add(row.get("created_at")?, counts);
        }
        let oldest_due = oldest_due(&mut tx, numbers, now).await?;
        tx.commit().await?;

        let mut totals = Counts::default();
        buckets.values().for_each(|counts| totals += *counts);
        Ok(Stats {
            since: Time(since),
            until: Time(until),
            bucket_seconds: width / 1000,
            totals: totals.figures(),
            buckets: buckets
                .iter()
                .map(|(start, counts)| Bucket { start: Time(*start), figures: counts.figures() })
                .collect(),
            backlog,
            oldest_due_seconds: oldest_due.map(|due_at| now.since(due_at).as_secs_f64()),
        })
    }
}

async fn oldest_due(tx: &mut Tx, mut numbers: Vec<i64>, now: Time) -> Result<Option<Time>> {
    if numbers == [ALL] {
        // Due work is in a lane that is owned, is due, or is about to be woken.
        let lanes = "SELECT webhook_number FROM lanes WHERE owner > 0 UNION ALL SELECT webhook_number FROM
            (SELECT webhook_number FROM lanes WHERE owner = 0 AND due_at <= $1 ORDER BY due_at LIMIT 1000) AS due";
        let mut busy: HashSet<i64> =
            tx.query(lanes).bind(now).map(&mut *tx, |row| row.get("webhook_number")).await?.into_iter().collect();
        for row in tx.query("SELECT entries FROM lane_wakeups ORDER BY id LIMIT 100").all(&mut *tx).await? {
            busy.extend(effects::read_wakeups(&row)?.map(|(number, _)| number));
        }
        numbers = busy.into_iter().collect();
    }
    let first =
        format!("SELECT min(due_at) {} webhook_number = w.number AND due_at > 0", from_where(tx.engine(), QUEUE));
    let query = tx.query(format!("SELECT min(({first})) AS due_at FROM webhooks w WHERE status = 'active' AND"));
    Ok(query.one_of("number", numbers).one(tx).await?.optional_time("due_at")?.filter(|due_at| *due_at <= now))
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
    let sums = count_columns().map(|column| format!("{column} = stats_buckets.{column} + excluded.{column}"));
    let add = format!("(webhook_number, width, start) DO UPDATE SET {}", sums.collect::<Vec<_>>().join(", "));
    let columns = format!("webhook_number, width, start, {}", count_columns().collect::<Vec<_>>().join(", "));
    let mut rows = Rows::new("stats_buckets", columns).on_conflict(&add);
    buckets.into_iter().for_each(|(key, counts)| rows.push(key.into_iter().chain(counts.0).map(Into::into)));
    rows.insert(tx).await
}
