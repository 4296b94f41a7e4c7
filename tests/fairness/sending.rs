//! The dispatcher's slots and lanes, and the database's readers.

use super::{NOISY, register};
use crate::support::*;

#[apply(on_both_databases)]
async fn a_merchant_whose_receivers_turn_slow_leaves_slots_to_the_next(mut site: Site) {
    let server = site.set("max-in-flight", 256).serve().await;
    let (slow, gate) = (Gate::closed(), Gate::closed());
    slow.let_through(400);
    let (noisy, healthy) = (Receiver::behind(&slow), Receiver::behind(&gate));
    register(&server.api, 2, json!({"url": noisy.url(), "maxConcurrency": 1000, "timeoutMs": 60_000})).await;
    server.api.publish_all(vec![json!({"merchantId": NOISY}); 600]).await;
    eventually("most slots to be taken", async || noisy.count() >= 590).await;
    site.catch_up().await;

    gate.let_through(50);
    server.api.create_webhook(json!({"url": healthy.url(), "timeoutMs": 60_000})).await;
    server.api.publish_all(vec![json!({}); 100]).await;
    eventually("the other merchant's window to open", async || healthy.count() >= 50 + 24).await;
}

#[apply(on_both_databases)]
async fn deleted_webhooks_hide_no_delivery_and_their_erasure_wakes_no_lane(mut site: Site) {
    let (server, receiver) = (site.set("key-rate-limit", 10_000).serve().await, Receiver::answering(200));
    let api = &server.api;
    add_deleted_webhooks(&site, api, NOISY, 5000).await;
    register(api, 2, json!({"url": receiver.url()})).await;
    api.publish_all(vec![json!({"merchantId": NOISY}); 150]).await;
    let noisy = api.as_role("read", Some(NOISY)).await;
    noisy.wait_for_list("deliveries?status=succeeded&limit=70", 300).await;

    // More slow reads than there are connections, and none of them in the way of a publish with a stored key.
    let polls = futures_util::future::join_all((0..30).map(|_| noisy.get("stats")));
    let publish = async { api.as_role("publish", Some(MERCHANT)).await.publish(json!({"id": "quiet"})).await };
    assert!(tokio::join!(polls, publish).0.iter().any(|reply| reply.status == 200));

    api.delete("merchants/noisy").await.expect(202);
    assert_eq!(api.list("deliveries").await, [] as [Value; 0]);
    let mut sql = site.sql().await;
    eventually_within(5 * PATIENCE, "the erasure", async || sql.count("merchant_erasures").await == 0).await;
    assert!(sql.count("lanes").await < 10 && sql.count("webhooks WHERE url <> ''").await == 0);
}
