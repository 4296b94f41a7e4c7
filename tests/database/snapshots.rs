//! A snapshot that is held open, and statistics that are out of date.

use super::gauge;
use crate::dashboard::Visitor;
use crate::rig::*;
use crate::support::*;

const PASSING: [&str; 4] = ["delivery_queue", "lane_wakeups", "stats_journal", "payhook_outbox"];

/// How many rows and index entries have been looked at in each of `PASSING`.
async fn entries_read(sql: &mut Sql) -> Vec<usize> {
    // A session reports its counts once a second.
    outlast_a_second().await;
    let mut counts = Vec::new();
    for table in PASSING {
        let read = format!(
            "SELECT seq_tup_read + (SELECT sum(idx_tup_read) FROM pg_stat_user_indexes WHERE relname = '{table}')
             FROM pg_stat_user_tables WHERE relname = '{table}'"
        );
        counts.push(sql.rows(&read).await[0][0].parse().unwrap());
    }
    counts
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn due_work_is_found_without_walking_over_the_rows_that_a_snapshot_keeps() {
    const DEAD: usize = 3000;
    let Some(cluster) = Postgres::private() else { return };
    let mut site = Site::on(&cluster);
    let (clock, receiver) = (site.clock(), Receiver::answering(200));
    let (node, _dispatcher) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    let (api, mut sql, mut report) = (&node.api, site.sql().await, site.sql().await);
    api.create_webhook(json!({"url": receiver.url()})).await;
    report.execute("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1").await;
    let many = format!("FROM generate_series(1, {DEAD})");
    sql.execute(&format!(
        "INSERT INTO lane_wakeups (created_at, origin, entries) SELECT 0, 0, '[]' {many};
         INSERT INTO stats_journal (created_at, tallies) SELECT 0, '[]' {many};
         INSERT INTO payhook_outbox (merchant_id, type, data) SELECT 'acme', 'paid', '{{}}' {many}"
    ))
    .await;
    receiver.wait_for(DEAD).await;

    // Each of twenty deliveries would step over them all, and so would each poll.
    eventually("reads to start past the dead rows", async || {
        let before = entries_read(&mut sql).await;
        for _ in 0..20 {
            api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
        }
        let read =
            Vec::from_iter(entries_read(&mut sql).await.into_iter().zip(before).map(|(after, before)| after - before));
        if read.iter().all(|count| *count < 3 * DEAD) { Ok(()) } else { Err(format!("{read:?}")) }
    })
    .await;

    // A row that commits long after later ones is not below the floor.
    let (mut platform, row) =
        (site.sql().await, "INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('acme', 'late', '{}')");
    platform.execute(&format!("BEGIN; {row}")).await;
    for count in 1..=5 {
        sql.execute(row).await;
        api.wait_for_list("events?type=late", count).await;
        outlast_a_second().await;
    }
    platform.execute("COMMIT").await;
    eventually_within(Duration::from_secs(10), "the late row", async || sql.count("payhook_outbox").await == 0).await;

    clock.advance(minutes(90)).await;
    assert!(gauge(api, "oldest_snapshot_seconds").await > 5000.0);
    assert!(Visitor::with_key(api, ADMIN_KEY).await.get("").await.text.contains("dead rows pile up"));
    wait_until_drained(&site).await;
}
