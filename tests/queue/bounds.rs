//! Neither the work of finding deliveries nor memory grows with the backlog.

use crate::rig::*;
use crate::support::*;

const COPIES: usize = 50_000;

/// Copies the table's one row many times, under ids of yesterday.
async fn multiply(site: &Site, table: &str) {
    let (mut sql, yesterday) = (site.sql().await, (chrono::Utc::now() - days(1)).timestamp_millis());
    let (columns, new_id) = if site.is_postgres() {
        (
            format!("SELECT column_name FROM information_schema.columns WHERE table_name = '{table}'"),
            format!("CAST(rpad(lpad(to_hex({yesterday} + n), 12, '0'), 32, '7') AS UUID)"),
        )
    } else {
        (
            format!("SELECT name FROM pragma_table_info('{table}')"),
            format!("unhex(printf('%012x', {yesterday} + n) || hex(randomblob(10)))"),
        )
    };
    let mut columns = sql.rows(&columns).await.concat();
    columns.retain(|column| column != "id" && column != "position");
    let columns = columns.join(", ");
    let copies =
        format!("WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < {COPIES})");
    let insert = format!("INSERT INTO {table} (id, {columns}) SELECT {new_id}, {columns} FROM {table}, copies");
    assert_eq!(sql.execute(&format!("{copies} {insert}")).await, COPIES as u64);
}

/// PostgreSQL's count of the pages of both tables and their indexes that were looked at.
async fn pages_seen_by_postgres(site: &Site) -> usize {
    let mut sql = site.sql().await;
    // A session's counts are in once it has ended.
    let others = "pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()";
    eventually("other sessions to end", async || sql.count(others).await == 0).await;
    let pages = "SELECT sum(heap_blks_read + heap_blks_hit + idx_blks_read + idx_blks_hit) FROM pg_statio_user_tables
        WHERE relname IN ('delivery_queue', 'webhook_deliveries')";
    sql.rows(pages).await[0][0].parse().unwrap()
}

/// A new process has no page of SQLite's cached, so it reads each that it looks at.
fn pages_read_by(process: &Process) -> usize {
    let counts = std::fs::read_to_string(format!("/proc/{}/io", process.pid())).unwrap();
    counts.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() / 4096
}

/// The pages that it takes to start, deliver one event and idle for a while.
async fn pages_to_deliver_one(site: &Site, receiver: &Receiver) -> usize {
    let before = if site.is_postgres() { pages_seen_by_postgres(site).await } else { 0 };
    let (mut server, arrived) = (site.serve().await, receiver.count());
    server.api.publish(json!({})).await;
    receiver.wait_for(arrived + 1).await;
    outlast_a_second().await;
    let read = (!site.is_postgres()).then(|| pages_read_by(&server));
    server.stop().await;
    match read {
        Some(pages) => pages,
        None => pages_seen_by_postgres(site).await - before,
    }
}

#[apply(on_both_databases)]
async fn finding_due_work_reads_neither_history_nor_next_weeks_work(site: Site) {
    if !std::path::Path::new("/proc/self/io").exists() {
        return skip("Linux's /proc");
    }
    let (mut node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    node.api.publish(json!({"deliverAt": rfc3339(chrono::Utc::now() + days(7))})).await;
    node.stop().await;
    let tables = ["delivery_queue", "webhook_deliveries"];
    for table in tables.iter().filter(|_| site.is_postgres()) {
        site.sql().await.execute(&format!("ALTER TABLE {table} SET (autovacuum_enabled = false)")).await;
    }
    let with_none = pages_to_deliver_one(&site, &receiver).await;
    for table in tables {
        multiply(&site, table).await;
    }
    // The indexes are a level or two deeper. To scan the smallest of them would take over 300 pages. Background work adds
    // pages to some runs, while a scan would show in every one.
    assert!(with_none > 0);
    eventually(&format!("not many more than {with_none} pages"), async || {
        let with_many = pages_to_deliver_one(&site, &receiver).await;
        if with_many < with_none + 150 { Ok(()) } else { Err(with_many) }
    })
    .await;
}

#[track_caller]
fn assert_peak_memory_under(process: &Process, limit_mib: u64) {
    match process.peak_memory_mib() {
        Some(peak) => assert!(peak < limit_mib, "{peak} MiB"),
        None => skip("Linux's /proc"),
    }
}

/// Fans events out to 100 webhooks that never answer, and gives the server once it has taken on all that it will.
async fn stalled_on(site: &Site, events: usize, event_bytes: usize) -> Process {
    let (server, requests) = (site.serve().await, std::sync::Arc::new(tokio::sync::Semaphore::new(0)));
    let counter = requests.clone();
    let dead = Listener::start(move |stream| {
        counter.add_permits(1);
        async move {
            let _unread = stream;
            std::future::pending().await
        }
    });
    for _ in 0..100 {
        server.api.create_webhook(json!({"url": dead.url(), "timeoutMs": 60_000, "provider": "standard"})).await;
    }
    for _ in 0..4 {
        server
            .api
            .publish_all(std::iter::repeat_n(json!({"data": {"note": "x".repeat(event_bytes)}}), events / 4))
            .await;
    }
    eventually("the requests to stop growing", async || {
        let before = requests.available_permits();
        site.catch_up().await;
        before >= 50 && requests.available_permits() == before
    })
    .await;
    server
}

#[apply(on_both_databases)]
async fn a_backlog_of_large_events_stays_in_the_database(site: Site) {
    // 800 MB wait, and the webhooks' first windows alone would hold half of that.
    assert_peak_memory_under(&stalled_on(&site, 8, 1_000_000).await, 320);
}

#[apply(on_both_databases)]
async fn a_backlog_of_small_events_stays_in_the_database(site: Site) {
    // 160 MB wait, in events small enough to be read ahead.
    assert_peak_memory_under(&stalled_on(&site, 400, 4000).await, 150);
}

#[apply(on_both_databases)]
async fn large_events_that_were_read_are_not_kept_in_memory(site: Site) {
    let node = site.payhook("api").start().await;
    let event = node.api.publish(json!({"data": {"note": "x".repeat(1_000_000)}})).await;
    let path = format!("events/{}?merchantId={MERCHANT}", event.id());
    for _ in 0..40 {
        let reads = futures_util::future::join_all((0..8).map(|_| node.api.get(&path))).await;
        assert!(reads.iter().all(|reply| reply.status == 200));
    }
    assert_peak_memory_under(&node, 150);
}

#[apply(on_both_databases)]
async fn overload_is_a_503_and_stores_only_what_was_accepted(site: Site) {
    let node = site.payhook("api").start().await;
    let mut blocker = block_publishing(&site).await;
    let body = hyper::body::Bytes::from(Api::event(json!({"data": {"note": "x".repeat(1_000_000)}})).to_string());
    let mut publishes = tokio::task::JoinSet::new();
    for _ in 0..400 {
        publishes.spawn(Reply::try_to(node.api.request("POST", "events").body(body.clone())));
    }
    let (mut accepted, mut refused) = (0, 0);
    while let Some(reply) = publishes.join_next().await {
        match reply.unwrap() {
            Ok(reply) if reply.status == 202 => accepted += 1,
            Ok(reply) => {
                assert_try_later(&reply);
                refused += 1;
            }
            // A refusal may close the connection while the client is still sending.
            Err(error) => assert!(!error.is_timeout()),
        }
        if publishes.len() == 10 {
            blocker.execute("COMMIT").await;
        }
    }
    assert!(refused > 0);
    assert_eq!(blocker.count("events").await, accepted);
    wait_until_accepting(&node.api).await;
    assert_peak_memory_under(&node, 400);
}

#[apply(on_both_databases)]
async fn publishing_large_events_one_after_another_reuses_their_memory(site: Site) {
    let node = site.payhook("api").start().await;
    let event = Api::event(json!({"data": {"note": "x".repeat(1_000_000)}})).to_string();
    let publish = async |count: usize| {
        for _ in 0..count {
            Reply::to(node.api.json_request("POST", "events", &event)).await.expect(202);
        }
    };
    publish(2).await;
    let Some(before) = node.peak_memory_mib() else { return skip("Linux's /proc") };
    futures_util::future::join_all([50; 4].map(publish)).await;
    assert_peak_memory_under(&node, before + 64);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn new_deliveries_do_not_pile_up_while_no_lease_can_be_taken() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(200));
    site.payhook("migrate").run().await.succeeded();
    refuse_rows(&site, "dispatchers", "TRUE").await;
    let server = site.serve().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let events = vec![Api::event(json!({"data": {"note": "x".repeat(4000)}})); 200];
    let batch = json!({"events": events}).to_string();
    let publish = async |batches| {
        for _ in 0..batches {
            server.api.post("events/batch", &batch).await.expect(202);
        }
    };
    publish(20).await;
    let Some(before) = server.peak_memory_mib() else { return skip("Linux's /proc") };
    // 96 MB.
    publish(120).await;
    assert_peak_memory_under(&server, before + 48);
    assert_eq!(receiver.count(), 0);
}
