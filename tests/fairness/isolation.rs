//! One merchant's trouble, or this process's, is no other's.

use crate::rig::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn dead_receivers_with_a_backlog_hold_up_no_other(mut site: Site) {
    let server = site.set("max-in-flight", 64).serve().await;
    let (dead, healthy) = (Receiver::behind(&Gate::closed()), Receiver::answering(200));
    // Together they want more than all 64 requests.
    for _ in 0..20 {
        server.api.create_webhook(json!({"merchantId": "dead", "url": dead.url(), "timeoutMs": 60_000})).await;
    }
    server.api.publish(json!({"merchantId": "dead"})).await;
    dead.wait_for(20).await;
    server.api.publish_all(std::iter::repeat_n(json!({"merchantId": "dead"}), 200)).await;
    dead.wait_for(48).await;

    server.api.create_webhook(json!({"url": healthy.url()})).await;
    server.api.publish_all(plain_events(100)).await;
    healthy.wait_for(100).await;
    assert_eq!(dead.in_flight(), dead.count(), "the healthy one waited for a dead one to time out");
}

#[apply(on_both_databases)]
async fn a_blocked_ordering_key_holds_up_no_other(site: Site) {
    let server = site.serve().await;
    let receiver =
        Receiver::scripted(|request| Answer::status(if request.event_id() == "stuck-0" { 500 } else { 200 }));
    let webhook = json!({"url": receiver.url(), "ordered": true, "retrySchedule": [3600]});
    server.api.create_webhook(webhook).await;
    let event = |key: &str, number| json!({"id": format!("{key}-{number}"), "orderingKey": key});
    let stuck = server.api.publish_all((0..3000).map(|number| event("stuck", number))).await;
    server.api.wait_for_delivery(stuck[0].delivery_id(), "retrying", 1).await;

    let free = server.api.publish_all((0..3).map(|number| event("free", number))).await;
    server.api.wait_for_delivery(free[2].delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.event_ids(), ["stuck-0", "free-0", "free-1", "free-2"]);
}

#[apply(on_both_databases)]
async fn running_out_of_file_descriptors_uses_no_attempt(site: Site) {
    let Some(prlimit) = needs_program("prlimit") else { return };
    let (node, dispatcher) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    // Each request needs a new connection.
    let receiver = Receiver::scripted(|_| Answer::status(200).header("connection", "close"));
    for url in [receiver.url(), receiver.url_at("localhost")] {
        node.api.create_webhook(json!({"url": url, "retrySchedule": []})).await;
    }
    node.api.publish(json!({})).await;
    wait_until_drained(&site).await;

    set_limit(&prlimit, &dispatcher, "nofile", "3");
    node.api.publish_all(plain_events(20)).await;
    eventually("the shortage to be met", async || {
        dispatcher.stderr().matches("Too many open files").count()
            + dispatcher.stderr().matches("out of file descriptors").count()
            >= 16
    })
    .await;
    set_limit(&prlimit, &dispatcher, "nofile", "1024");

    let deliveries = node.api.wait_for_list("deliveries?status=succeeded", 42).await;
    assert!(deliveries.iter().all(|delivery| delivery["attempts"] == 1));
    assert_eq!(receiver.count(), 42);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn idle_connections_to_more_hosts_than_there_are_descriptors_use_no_attempt() {
    let site = Site::sqlite();
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let names: Vec<_> = (0..100).map(|number| format!("shop-{number}.example")).collect();
    site.set_hosts(&names.iter().map(|name| ("127.0.0.1", name.as_str())).collect::<Vec<_>>());
    for name in &names {
        node.api.create_webhook(json!({"url": receiver.url_at(name), "retrySchedule": []})).await;
    }
    node.api.publish_all(plain_events(2)).await;
    let _dispatcher = site.payhook("dispatcher").ulimit("-n 96").start().await;

    wait_until_drained(&site).await;
    assert_eq!(node.api.list("deliveries?status=failed").await, [] as [Value; 0]);
    assert_eq!(receiver.count(), 200);
}
