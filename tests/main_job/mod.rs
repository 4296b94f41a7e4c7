//! Register, publish, sign, deliver and read the log, with the API and the dispatcher as separate processes.

use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, BufReader};

use crate::support::*;

/// The three example payments of sBTCPay's webhook documentation.
fn example_payments() -> [Value; 3] {
    let payment = json!({
        "id": "pi_123", "object": "payment_intent", "amount": 0.01, "status": "requires_payment",
        "merchantId": "merchant-uuid", "createdAt": "2023-01-01T00:00:00Z",
    });
    let confirmed = json!({"status": "succeeded", "stacksTxId": "0x123456789", "confirmedAt": "2023-01-01T00:05:00Z"});
    let failed = json!({"status": "failed", "reason": "Payment failed"});
    [
        ("evt_123", "payment.created", json!({})),
        ("evt_124", "payment.succeeded", confirmed),
        ("evt_125", "payment.failed", failed),
    ]
    .map(|(id, kind, changes)| json!({"id": id, "type": kind, "data": merged(payment.clone(), changes)}))
}

#[apply(on_both_databases)]
async fn three_payments_reach_a_node_receiver_that_checks_the_signature(site: Site) {
    let Some(node) = needs_program("node") else { return };
    let (server, _dispatcher) = tokio::join!(site.payhook("api").start(), site.payhook("dispatcher").start());
    let merchant = server.api.as_role("manage", Some(MERCHANT)).await;
    let platform = server.api.as_role("publish", None).await;

    let types = ["payment.created", "payment.succeeded", "payment.failed"];
    let webhook = merchant.create_webhook(json!({"events": types})).await;
    let mut receiver = tokio::process::Command::new(node);
    receiver.arg(repository_path("tests/main_job/receiver.mjs")).arg(webhook.text("secret"));
    let mut receiver = receiver.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut printed = BufReader::new(receiver.stdout.take().unwrap()).lines();
    let port = printed.next_line().await.unwrap().unwrap();
    merchant.change_webhook(&webhook, json!({"url": format!("http://127.0.0.1:{port}/")})).await;

    for payment in example_payments() {
        let event = platform.publish(payment.clone()).await;
        let delivery = merchant.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
        delivery.assert_has(json!({"responseStatus": 200, "responseBody": "verified", "eventId": payment["id"]}));
        let verified: Value = printed.next_line().await.unwrap().unwrap().parse().unwrap();
        let expected = json!({
            "id": payment["id"], "object": "event", "type": payment["type"], "created": verified["created"],
            "data": {"object": payment["data"]},
        });
        assert_eq!(verified.to_string(), expected.to_string());
        assert_eq!(verified.time("created").timestamp(), event.time("createdAt").timestamp());
    }

    // The receiver's check is a real one: another secret fails it.
    merchant.post_empty(&format!("webhooks/{}/secret/rotate", webhook.id())).await.expect(200);
    site.catch_up().await;
    let event = platform.publish(json!({})).await;
    assert_eq!(merchant.wait_for_delivery(event.delivery_id(), "retrying", 1).await["responseStatus"], 401);
}

#[apply(on_both_databases)]
async fn the_api_alone_calls_nobody_and_a_later_dispatcher_finds_the_work(site: Site) {
    let (server, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    let test = server.api.post_empty(&format!("webhooks/{}/test", webhook.id())).await.expect(202);
    outlast_a_second().await;
    assert_eq!(receiver.count(), 0);
    server.api.delivery(event.delivery_id()).await.assert_has(json!({"status": "pending", "attempts": 0}));

    let dispatcher = site.payhook("dispatcher").start().await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    server.api.wait_for_delivery(test.id(), "succeeded", 1).await;
    for path in ["/healthz", "/readyz"] {
        dispatcher.api.without_key().get(path).await.expect(200);
    }
    dispatcher.api.get("events").await.expect(404);
}

#[apply(on_both_databases)]
async fn concurrent_publishes_each_arrive_once_across_two_dispatchers(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = &cluster.api;
    for merchant in 0..8 {
        api.create_webhook(json!({"merchantId": format!("m{merchant}"), "url": receiver.url()})).await;
    }
    let publishers = (0..24).map(async |publisher| {
        let mut ids = Vec::new();
        for _ in 0..25 {
            ids.push(api.publish(json!({"merchantId": format!("m{}", publisher % 8)})).await.id().to_owned());
        }
        ids
    });
    let published = futures_util::future::join_all(publishers).await.concat();

    let deliveries = api.wait_for_list("deliveries?status=succeeded", 600).await;
    assert!(deliveries.iter().all(|delivery| delivery["attempts"] == 1));
    assert_eq!(sorted(receiver.event_ids()), sorted(published));
    assert_eq!(site.sql().await.count("delivery_queue").await, 0);
}
