//! Every statement that ordinary work runs, as the database plans it. At the log level `trace` payhook logs each plan.

mod work;

use std::collections::{BTreeMap, HashMap};

use crate::support::*;

/// They have one row, a row for each process, provider or event type, or only the rows of the last few seconds.
const SMALL_TABLES: [&str; 15] = [
    "payhook_api_versions",
    "payhook_sources",
    "payhook_data_keys",
    "payhook_unwritten_files",
    "payhook_provider_files",
    "payhook_state",
    "payhook_migrations",
    "payhook_signing_keys",
    "payhook_event_types",
    "dispatchers",
    "payhook_nodes",
    "merchant_erasures",
    "lane_wakeups",
    "stats_journal",
    "index_of_new_events",
];

/// A table that may be read from one end, and what in the statement shows that this is meant.
const WALKS: &[(&str, &str)] = &[
    // The first page of a list, or of a queue.
    ("api_keys", "ORDER BY id DESC LIMIT"),
    ("events", "FROM events ORDER BY uid LIMIT 1"),
    ("merchants", "ORDER BY uid DESC LIMIT"),
    ("webhooks", "ORDER BY w.id DESC LIMIT"),
    ("webhook_health", "ORDER BY first_failure_at LIMIT"),
    ("payhook_outbox", "ORDER BY position LIMIT"),
    ("payhook_outbox_rejected", "ORDER BY uid DESC LIMIT"),
    // The metrics count what has gone wrong, and a list shows it.
    ("webhook_health", "SELECT webhook_number FROM webhook_health WHERE failing"),
    ("webhook_health", "count(*) FROM webhook_health WHERE failing"),
    ("payhook_outbox_rejected", "count(*) FROM payhook_outbox_rejected"),
    ("payhook_mail", "FROM payhook_mail WHERE attempts > 0"),
    // The platform's table has no index for an erasure, and is drained five times a second.
    ("payhook_outbox", "DELETE FROM payhook_outbox WHERE trim(merchant_id)"),
    // Once, at the start.
    ("webhooks", "SELECT DISTINCT provider"),
];

/// A range of ids can be the whole table, so a statement with all of these parts must use this index.
const STEERED: &[(&[&str], &str)] = &[
    (&["FROM events WHERE NOT livemode"], "test_events"),
    (&["FROM events WHERE NOT livemode", "merchant_id ="], "test_events_by_merchant"),
    (&["WHERE NOT livemode", "|| '' = 'succeeded'"], "webhook_deliveries_tests"),
    (&["WHERE NOT livemode", "|| '' = 'pending'", "merchant_id = "], "delivery_queue_tests_by_merchant"),
    (&["own_place"], "webhook_deliveries_by_order"),
    (&["FROM payhook_outbox_rejected WHERE merchant_id"], "payhook_outbox_rejected_by_merchant"),
    (&["FROM api_keys WHERE TRUE", "merchant_id ="], "api_keys_by_merchant"),
    (&["FROM webhooks w WHERE w.status <> 'deleted'", "w.unlisted AND merchant_id ="], "webhooks_in_use"),
    (&["status <> 'disabled' AND NOT unlisted"], "webhooks_in_use"),
    (&["FROM events WHERE uid > $1", "type ="], "events_by_type"),
    (&["FROM events WHERE id ="], "events_by_id"),
    (&["WITH l AS MATERIALIZED"], "delivery_queue_by_due"),
    (&["UPDATE delivery_queue SET due_at", "AS finished"], "delivery_queue_by_order"),
    (&["SELECT delivery FROM", "reorderings = 0"], "delivery_queue_by_order"),
    (&["status <> 'succeeded' AND (SELECT"], "webhook_deliveries_undelivered"),
    (&["status <> 'pending' AND (SELECT"], "delivery_queue_retrying"),
    (
        &["SELECT id FROM (", "FROM webhook_deliveries", "status = 'failed'", "w.merchant_id ="],
        "webhook_deliveries_by_status",
    ),
    (
        &["SELECT id FROM (", "FROM delivery_queue", "status = 'retrying'", "w.merchant_id ="],
        "delivery_queue_by_status",
    ),
    (&["DELETE FROM stats_buckets", "start <"], "stats_minutes_by_age"),
];

/// Each statement that the site's processes have run, with its plan.
fn plans(site: &Site) -> BTreeMap<String, String> {
    let files = std::fs::read_dir(site.path("")).unwrap().map(|entry| entry.unwrap().path());
    let logs = files.filter(|path| path.extension().is_some_and(|extension| extension == "stderr"));
    let logs: String = logs.map(|path| std::fs::read_to_string(path).unwrap()).collect();
    let lines = logs.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
    let planned = lines.filter(|line| line["plan"].is_string());
    planned.map(|line| (line.text("statement").to_owned(), line.text("plan").to_owned())).collect()
}

async fn wait_for_plan_of(site: &Site, part: &str) {
    eventually(part, async || plans(site).keys().any(|statement| statement.contains(part))).await;
}

/// The tables that a plan of SQLite's reads with no condition on an index. It names a table by its alias.
fn scanned_by_sqlite<'a>(statement: &str, plan: &str, tables: &'a [String]) -> Vec<&'a str> {
    let is_scan = |line: &&str| line.starts_with("SCAN ") || line.contains("AUTOMATIC") || line.contains("ANY(");
    let names = plan.lines().filter(is_scan).filter_map(|line| line.split(' ').nth(1));
    let is_named = |table: &str, name: &str| {
        table == name || [" ", " AS "].iter().any(|between| statement.contains(&format!(" {table}{between}{name} ")))
    };
    names.filter_map(|name| tables.iter().map(String::as_str).find(|table| is_named(table, name))).collect()
}

/// The tables that a plan of PostgreSQL's reads with no condition on the first column of an index.
fn scanned_by_postgres<'a>(plan: &'a str, first_columns: &HashMap<String, String>) -> Vec<&'a str> {
    let lines: Vec<&str> = plan.lines().chain([""]).collect();
    let word_after = |line: &'a str, marker| line.split_once(marker)?.1.split(' ').next();
    let scans = lines.windows(2).filter(|pair| match word_after(pair[0], " using ") {
        Some(index) => !(pair[1].contains("Index Cond: ") && pair[1].contains(&format!("({}", first_columns[index]))),
        None => pair[0].contains("Seq Scan"),
    });
    scans.filter_map(|pair| word_after(pair[0], " on ")).collect()
}

#[apply(on_both_databases)]
async fn no_statement_scans_a_table_that_grows(mut site: Site) {
    let clock = site.clock();
    check_plans(site, clock).await;
}

/// Plans are kept until the next vacuum, so one that is made for an empty queue must serve a full one.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nor_does_one_that_was_planned_after_a_vacuum_found_the_queue_empty() {
    let Some(mut site) = Site::postgres() else { return };
    let clock = site.clock();
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"merchantId": "earlier", "url": receiver.url()})).await;
    server.api.publish_all(vec![json!({"merchantId": "earlier"}); 2000]).await;
    server.api.wait_for("stats", json!({"backlog": 0})).await;
    server.stop().await;
    site.sql().await.execute("VACUUM ANALYZE delivery_queue, lane_wakeups, stats_journal, payhook_outbox, lanes").await;
    check_plans(site, clock).await;
}

async fn check_plans(mut site: Site, clock: Clock) {
    site.set("log-level", "trace").set("log-format", "json").set("retention-days", 30);
    site.set("smtp-url", format!("smtp://127.0.0.1:{}", unused_port())).set("mail-from", "hooks@pay.example");
    let server = site.serve().await;
    if site.is_postgres() {
        // Or the plans would depend on whether it came by during the test.
        let mut sql = site.sql().await;
        for table in sql.rows("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()").await.concat() {
            sql.execute(&format!("ALTER TABLE {table} SET (autovacuum_enabled = false)")).await;
        }
    }
    work::do_everything(&site, &server.api, &clock).await;

    let (mut sql, mut tables, mut first_columns) = (site.sql().await, Vec::new(), HashMap::new());
    if site.is_postgres() {
        let indexes =
            "SELECT indexrelid::regclass, split_part(pg_get_indexdef(indexrelid, 1, true), '(', 1) FROM pg_index";
        first_columns.extend(sql.rows(indexes).await.into_iter().map(|row| (row[0].clone(), row[1].clone())));
    } else {
        tables = sql.rows("SELECT name FROM sqlite_schema WHERE type = 'table'").await.concat();
    }
    let (plans, mut faults) = (plans(&site), Vec::new());
    // SQLite shows a scan for a condition that it knows to be false, and then reads nothing.
    for (statement, plan) in plans
        .iter()
        .filter(|(statement, _)| !["WHERE FALSE", "AND FALSE"].iter().any(|never| statement.contains(never)))
    {
        let scanned = match site.is_postgres() {
            true => scanned_by_postgres(plan, &first_columns),
            false => scanned_by_sqlite(statement, plan, &tables),
        };
        let is_meant = |table: &str| WALKS.iter().any(|(walked, sign)| *walked == table && statement.contains(sign));
        let scanned = scanned.into_iter().filter(|table| !SMALL_TABLES.contains(table) && !is_meant(table));
        faults.extend(scanned.map(|table| format!("scans {table}: {statement}\n{plan}")));
    }
    for (parts, index) in STEERED {
        let mut steered =
            plans.iter().filter(|(statement, _)| parts.iter().all(|part| statement.contains(part))).peekable();
        assert!(steered.peek().is_some(), "no statement has {parts:?}");
        // A search by type has an index of its own.
        let astray = steered.filter(|(statement, plan)| {
            !(plan.contains(index) || statement.contains("event_type = $") && plan.contains("_by_type"))
        });
        faults.extend(astray.map(|(statement, plan)| format!("does not use {index}: {statement}\n{plan}")));
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
}
