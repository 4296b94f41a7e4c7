//! What a dispatcher holds while it sends, and what it may do once it has lost that.

use crate::rig::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn no_transaction_or_connection_is_held_during_a_request(mut site: Site) {
    let gate = Gate::closed();
    let (server, receiver) = (site.set("database-connections", 2).serve().await, Receiver::behind(&gate));
    for _ in 0..10 {
        server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000})).await;
    }
    // Large, so that its data is fetched as each request starts.
    server.api.publish(json!({"data": {"note": "x".repeat(20_000)}})).await;
    receiver.wait_for(10).await;

    // Ten requests are open, and there are two connections.
    server.api.publish(json!({"merchantId": "other"})).await;
    server.api.get("deliveries").await.expect(200);
    let mut sql = site.sql().await;
    eventually("a moment with no transaction open", async || {
        if site.is_postgres() {
            let open = "datname = current_database() AND application_name = 'payhook' AND xact_start IS NOT NULL";
            sql.count(&format!("pg_stat_activity WHERE {open}")).await == 0
        } else {
            sql.rows("PRAGMA wal_checkpoint(TRUNCATE)").await[0][0] == "0"
        }
    })
    .await;
    assert_eq!((receiver.in_flight(), receiver.count()), (10, 10));
}

/// Holds its first request behind one gate and refuses it; holds later ones behind the other and takes them.
fn refusing_once(first: &Gate, later: &Gate) -> Receiver {
    let (first, later) = (first.clone(), later.clone());
    Receiver::scripted(move |request| match request.number {
        1 => Answer::status(500).behind(&first),
        _ => Answer::status(200).behind(&later),
    })
}

async fn publish_with_one_attempt(api: &Api, receiver: &Receiver) -> Value {
    api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [], "timeoutMs": 60_000})).await;
    let event = api.publish(json!({})).await;
    receiver.wait_for(1).await;
    event
}

#[apply(on_both_databases)]
async fn a_dispatcher_frozen_past_its_lease_overwrites_nothing(mut site: Site) {
    site.set("lease-seconds", 2);
    let (node, frozen) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    let (first, later) = (Gate::closed(), Gate::closed());
    let receiver = refusing_once(&first, &later);
    let event = publish_with_one_attempt(&node.api, &receiver).await;
    let mut successor = site.payhook("dispatcher").start().await;
    freeze_between_writes(&site, &frozen).await;
    first.open();
    later.open();
    node.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;

    frozen.signal(Signal::SIGCONT);
    eventually("the lease to be missed", async || frozen.stderr().contains("lost the lease")).await;
    successor.stop().await;
    let next = node.api.publish(json!({})).await;
    node.api.wait_for_delivery(next.delivery_id(), "succeeded", 1).await;
    let attempts = node.api.attempts(event.delivery_id()).await;
    assert!(attempts.len() == 1 && attempts[0]["responseStatus"] == 200, "{attempts:?}");
}

#[apply(on_both_databases)]
async fn an_answer_that_comes_after_the_lease_was_taken_is_not_recorded(site: Site) {
    let (server, first, later) = (site.serve().await, Gate::closed(), Gate::closed());
    let receiver = refusing_once(&first, &later);
    let event = publish_with_one_attempt(&server.api, &receiver).await;

    // What a peer does, with nothing else changed: only the fence stands between the 500 and the log.
    site.sql().await.execute("BEGIN; DELETE FROM dispatchers; UPDATE lanes SET owner = 0, due_at = 1; COMMIT").await;
    first.open();
    later.open();
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
}

#[apply(on_both_databases)]
async fn a_request_longer_than_the_lease_is_sent_once(mut site: Site) {
    let gate = Gate::closed();
    let (cluster, receiver) = (site.set("lease-seconds", 5).cluster().await, Receiver::behind(&gate));
    let event = publish_with_one_attempt(&cluster.api, &receiver).await;
    let mut sql = site.sql().await;
    let first_end = sql.rows("SELECT max(lease_until) FROM dispatchers").await.concat().concat();
    wait_for_rows(&mut sql, &format!("dispatchers WHERE renewed_at > {first_end}"), 2).await;
    site.catch_up().await;
    gate.open();
    cluster.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.count(), 1);
}

#[apply(on_both_databases)]
async fn the_lease_of_a_process_that_is_gone_is_not_waited_for(mut site: Site) {
    // Longer than the test's patience.
    site.set("lease-seconds", 300);
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    let deliver = async || {
        node.api.wait_for_delivery(node.api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
    };
    let mut first = site.payhook("dispatcher").start().await;
    deliver().await;
    first.kill();
    let mut successor = site.payhook("dispatcher").start().await;
    deliver().await;

    let peer = site.payhook("dispatcher").start().await;
    site.catch_up().await;
    assert_eq!(site.sql().await.count("dispatchers WHERE lease_until > 0").await, 2, "one that lives keeps its lease");
    successor.kill();
    deliver().await;
    assert!(!peer.stderr().contains("lost the lease"));
}
