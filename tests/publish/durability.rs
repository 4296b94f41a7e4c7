//! An accepted event is on disk with all its deliveries, and arrives.

use crate::rig::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_publish_is_answered_only_after_its_commit(site: Site) {
    let (mut node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    let mut blocker = block_publishing(&site).await;
    let api = node.api.clone();
    let publish = tokio::spawn(async move { api.publish(json!({})).await });
    outlast_a_second().await;
    assert!(!publish.is_finished());
    blocker.execute("COMMIT").await;
    let event = publish.await.unwrap();
    node.kill();

    let _dispatcher = site.payhook("dispatcher").start().await;
    assert_eq!(receiver.wait_for(1).await[0].event_id(), event.id());
}

#[apply(on_both_databases)]
async fn an_event_is_stored_with_all_its_deliveries_or_not_at_all(site: Site) {
    let node = site.payhook("api").start().await;
    node.api.create_webhook(json!({})).await;
    node.api.create_webhook(json!({})).await;
    refuse_rows(&site, "delivery_queue", "NEW.event_type = 'bad' AND NEW.webhook_number % 2 = 0").await;

    // Held back, so that they join one group.
    let mut blocker = block_publishing(&site).await;
    let types = ["good", "good", "bad", "good", "good"];
    let publishes = types.map(|name| node.api.post("events", Api::event(json!({"type": name}))));
    let (replies, _) = tokio::join!(futures_util::future::join_all(publishes), async {
        outlast_a_second().await;
        blocker.execute("COMMIT").await
    });

    let accepted: Vec<_> = replies.iter().map(|reply| reply.status == 202).collect();
    assert_eq!(accepted, types.map(|name| name == "good"));
    assert_eq!((blocker.count("events").await, blocker.count("delivery_queue").await), (4, 8));
}

#[tokio::test]
async fn sqlite_commits_with_fsync() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let mut sql = site.sql().await;
    // A trigger runs on payhook's own connection, so it sees that connection's setting.
    let spy = "CREATE TABLE seen (level); CREATE TRIGGER spy AFTER INSERT ON events
        BEGIN INSERT INTO seen SELECT synchronous FROM pragma_synchronous; END";
    sql.execute(spy).await;
    server.api.publish(json!({})).await;
    const FULL: &str = "2";
    assert_eq!(sql.rows("SELECT level FROM seen").await, [[FULL]]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_crash_of_postgres_loses_nothing_even_where_commits_are_asynchronous_by_default() {
    let Some(cluster) = Postgres::private() else { return };
    let site = Site::on(&cluster);
    let mut sql = site.sql().await;
    sql.execute("ALTER SYSTEM SET synchronous_commit = off").await;
    sql.execute("ALTER SYSTEM SET wal_writer_delay = '10s'").await;
    sql.execute("SELECT pg_reload_conf()").await;
    let node = site.payhook("api").start().await;
    node.api.create_webhook(json!({})).await;
    for _ in 0..5 {
        node.api.publish(json!({})).await;
    }
    cluster.crash();
    cluster.start();
    assert_eq!(site.sql().await.count("delivery_queue").await, 5);
}

#[apply(on_both_databases)]
async fn a_request_cut_off_by_a_crash_is_sent_again_with_the_same_id(mut site: Site) {
    let gate = Gate::closed();
    let (mut server, receiver) = (site.set("lease-seconds", 2).serve().await, Receiver::behind(&gate));
    server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000})).await;
    let event = server.api.publish(json!({})).await;
    receiver.wait_for(1).await;
    server.kill();
    gate.open();
    server.restart().await;

    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let requests = receiver.wait_for(2).await;
    assert!(requests.iter().all(|request| request.event_id() == event.id() && request.body == requests[0].body));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_disk_that_refuses_writes_and_logs_costs_only_a_503() {
    let Some(prlimit) = needs_program("prlimit") else { return };
    let (site, gate) = (Site::sqlite(), Gate::closed());
    let (server, receiver) = (site.payhook("serve").ignoring("XFSZ").start().await, Receiver::behind(&gate));
    server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000})).await;
    let before = server.api.publish(json!({})).await;
    receiver.wait_for(1).await;

    set_limit(&prlimit, &server, "fsize", "0");
    gate.open();
    assert_try_later(&server.api.post("events", Api::event(json!({}))).await);
    outlast_a_second().await;
    set_limit(&prlimit, &server, "fsize", "unlimited");

    let after = server.api.publish(json!({})).await;
    wait_until_drained(&site).await;
    assert_eq!(receiver.event_ids(), [before.id(), after.id()]);
}
