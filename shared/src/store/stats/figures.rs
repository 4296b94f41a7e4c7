//! Reading the figures.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;
use std::time::Duration;

use super::journal::{ALL, SLOWEST, count_columns, read_tallies};
use crate::base::time::{Period, Time};
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::operator::overview::Overview;
use crate::domain::stats::figures::{Counts, Figures, HOUR, Stats, Timeline, account, floor};
use crate::domain::webhooks::webhook::PULL;
use crate::store::health::mail;
use crate::store::publish::sources;
use crate::store::queue::lanes;
use crate::store::queue::scripted;
use crate::store::sql::{Database, Passing, QUEUE, Result, Row, Tx, unindexed_number};
use crate::store::webhooks;

fn read_counts(row: &Row) -> Result<Counts> {
    let mut counts = Counts::default();
    for (count, column) in counts.0.iter_mut().zip(count_columns()) {
        *count = row.get(&column)?;
    }
    Ok(counts)
}

fn sums_of_counts() -> String {
    let sum =
        |column| format!("CAST({}({column}) AS BIGINT) AS {column}", if column == SLOWEST { "max" } else { "sum" });
    Vec::from_iter(count_columns().map(sum)).join(", ")
}

async fn unfolded(tx: &mut Tx, floor: i64) -> Result<Vec<Row>> {
    tx.query("SELECT created_at, tallies FROM stats_journal WHERE id >= $1 ORDER BY id").bind(floor).all(tx).await
}

pub async fn stats(
    db: &Database,
    scope: &Scope,
    mode: Mode,
    webhook_number: Option<i64>,
    period: Period,
    now: Time,
) -> Result<Stats> {
    let [journal_floor, wakeups_floor] = [Passing::Journal, Passing::Wakeups].map(|table| db.floor(table));
    let (mut tx, mut timeline) = (db.snapshot().await?, Timeline::of(period, now));
    let numbers: Vec<i64> = match (webhook_number, scope.merchant_id()) {
        (Some(number), _) => vec![number],
        (None, None) => vec![ALL],
        (None, Some(merchant_id)) => webhooks::numbers_of_merchant(&mut tx, merchant_id).await?,
    };
    let sides = [true, false].into_iter().filter(|livemode| mode.admits(*livemode));
    let accounts: Vec<i64> =
        sides.flat_map(|livemode| numbers.iter().map(move |number| account(*number, livemode))).collect();
    let mut backlog = add_folded(&mut tx, &accounts, &mut timeline).await?;
    backlog += add_journal(&mut tx, journal_floor, &accounts, &mut timeline).await?;
    let oldest_due = oldest_due(&mut tx, wakeups_floor, numbers, mode, now).await?;
    tx.commit().await?;
    Ok(timeline.into_stats(backlog, oldest_due.map(|due_at| now.since(due_at))))
}

/// Gives the backlog as of the last fold.
async fn add_folded(tx: &mut Tx, numbers: &[i64], timeline: &mut Timeline) -> Result<i64> {
    let stored = tx
        .query(format!("SELECT {} AS time, {} FROM stats_buckets", unindexed_number("start"), sums_of_counts()))
        .push("WHERE width = $1 AND start >= $2 AND start < $3 AND")
        .bind(timeline.stored_width())
        .bind(timeline.since)
        .bind(timeline.until)
        .one_of("webhook_number", numbers.iter().copied());
    for row in stored.push("GROUP BY 1").all(&mut *tx).await? {
        timeline.add(row.get("time")?, read_counts(&row)?);
    }
    let backlog = tx.query("SELECT CAST(coalesce(sum(waiting), 0) AS BIGINT) AS waiting FROM stats_backlog WHERE");
    backlog.one_of("webhook_number", numbers.iter().copied()).one(tx).await?.get("waiting")
}

/// Gives the change of the backlog since the last fold.
async fn add_journal(tx: &mut Tx, floor: i64, numbers: &[i64], timeline: &mut Timeline) -> Result<i64> {
    let (wanted, mut backlog): (HashSet<&i64>, i64) = (numbers.iter().collect(), 0);
    for row in unfolded(tx, floor).await? {
        let mut counts = Counts::default();
        let is_wanted = |number: &i64| wanted.contains(number) || wanted.contains(&account(ALL, *number >= 0));
        for (_, tally) in read_tallies(&row)?.filter(|(number, _)| is_wanted(number)) {
            backlog += tally.waiting;
            counts += tally.counts;
        }
        timeline.add(row.get("created_at")?, counts);
    }
    Ok(backlog)
}

/// The figures of each group since the hour that holds `since`. `groups` has the group of each webhook number.
pub async fn by_group<G: Clone + Eq + Hash>(
    db: &Database,
    mode: Mode,
    groups: &HashMap<i64, G>,
    since: Time,
) -> Result<HashMap<G, Figures>> {
    let sides = [true, false].into_iter().filter(|livemode| mode.admits(*livemode));
    let accounts: HashMap<i64, &G> = sides
        .flat_map(|livemode| groups.iter().map(move |(number, group)| (account(*number, livemode), group)))
        .collect();
    let (journal_floor, mut sums) = (db.floor(Passing::Journal), HashMap::<&G, Counts>::new());
    let mut add = |account: i64, counts| {
        accounts.get(&account).into_iter().for_each(|group| *sums.entry(*group).or_default() += counts)
    };
    let mut tx = db.snapshot().await?;
    let stored = tx.query(format!(
        "SELECT webhook_number, {} FROM stats_buckets WHERE width = $1 AND start >= $2 AND",
        sums_of_counts()
    ));
    let stored = stored.bind(HOUR).bind(floor(since.0, HOUR)).one_of("webhook_number", accounts.keys().copied());
    for row in stored.push("GROUP BY 1").all(&mut tx).await? {
        add(row.get("webhook_number")?, read_counts(&row)?);
    }
    for row in unfolded(&mut tx, journal_floor).await? {
        if row.get::<i64>("created_at")? >= floor(since.0, HOUR) {
            read_tallies(&row)?.for_each(|(account, tally)| add(account, tally.counts));
        }
    }
    tx.commit().await?;
    Ok(sums.into_iter().map(|(group, counts)| (group.clone(), counts.figures())).collect())
}

/// Leaves out webhooks that are pulled, or held back on purpose. One mode is looked for among a webhook's first deliveries only.
pub(super) async fn oldest_due(
    tx: &mut Tx,
    wakeups_floor: i64,
    mut numbers: Vec<i64>,
    mode: Mode,
    now: Time,
) -> Result<Option<Time>> {
    if numbers == [ALL] {
        numbers = lanes::busy(tx, wakeups_floor, now).await?.into_iter().collect();
    }
    let due = format!("{} webhook_number = w.number AND due_at > 0", tx.dialect().by_webhook(QUEUE));
    let first = match mode.livemode() {
        None => format!("SELECT min(due_at) {due}"),
        Some(livemode) => format!(
            "SELECT min(due_at) FROM (SELECT due_at, livemode {due} ORDER BY due_at LIMIT 1000) d WHERE livemode = {livemode}"
        ),
    };
    let query = tx.query(format!("SELECT min(({first})) AS due_at FROM webhooks w WHERE status = 'active'"));
    let query = query.and("url <>", Some(PULL));
    let query = query.and("quiet_until <=", Some(now)).push("AND");
    Ok(query.one_of("number", numbers).one(tx).await?.optional_time("due_at")?.filter(|due_at| *due_at <= now))
}

/// What the server itself has to say is left as if all were well.
pub async fn overview(db: &Database, now: Time, lease_now: Time) -> Result<Overview> {
    let stats = stats(db, &Scope::All, Mode::Both, None, Period { since: Some(now), until: None }, now).await?;
    let sql = "SELECT (SELECT count(*) FROM dispatchers WHERE lease_until > $1) AS dispatchers,
            (SELECT count(*) FROM webhook_health WHERE failing) AS failing,
            (SELECT count(*) FROM payhook_outbox_rejected) AS rejected,
            (SELECT count(*) FROM payhook_jobs WHERE owner > '' AND owner IS NOT NULL) AS jobs,
            (SELECT count(*) FROM payhook_outbox WHERE position >= $2) AS outbox_rows,
            (SELECT inserted_at FROM payhook_outbox WHERE position >= $2 ORDER BY position LIMIT 1) AS outbox_since,
            (SELECT paused_at IS NOT NULL FROM payhook_state) AS paused,
            (SELECT count(*) FROM merchant_erasures) AS erasures";
    let row = db.query(sql).bind(lease_now).bind(db.floor(Passing::Outbox)).one(db).await?;
    let (mails, oldest_mail) = mail::backlog(db, now).await?;
    let sources = sources::states(db, lease_now).await?;
    Ok(Overview {
        backlog: stats.backlog,
        oldest_due: Duration::from_secs_f64(stats.oldest_due_seconds.unwrap_or_default()),
        dispatchers: row.get("dispatchers")?,
        failing_webhooks: row.get("failing")?,
        held_by_versions: scripted::count_held(db).await?,
        rejected_outbox_rows: row.get("rejected")?,
        source_lag: sources.iter().map(|source| source.lag).max().unwrap_or_default(),
        failing_sources: sources.iter().map(|source| i64::from(source.error.is_some())).sum(),
        erasures: row.get("erasures")?,
        jobs: row.get("jobs")?,
        outbox_rows: row.get("outbox_rows")?,
        outbox_oldest: row.optional_time("outbox_since")?.map_or(Duration::ZERO, |since| now.since(since)),
        paused: row.get("paused")?,
        mails,
        mail_oldest: oldest_mail.map_or(Duration::ZERO, |(since, _)| now.since(since)),
        writable: true,
        oldest_snapshot: Duration::ZERO,
    })
}
