//! A change holds for the next publish on every node, and for sending within a second.

use crate::rig::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_change_on_one_node_holds_for_the_next_publish_on_another(site: Site) {
    let (one, other) = (site.payhook("api").start().await, site.payhook("api").start().await);
    let deliveries = async || other.api.publish(json!({})).await.items("deliveries").len();
    for _ in 0..5 {
        assert_eq!(deliveries().await, 0);
        let webhook = one.api.create_webhook(json!({})).await;
        assert_eq!(deliveries().await, 1);
        for (change, expected) in [
            (json!({"events": ["refund.*"]}), 0),
            (json!({"events": ["*"]}), 1),
            (json!({"filter": {"amount": 1}}), 0),
            (json!({"filter": null}), 1),
            (json!({"status": "disabled"}), 0),
            (json!({"status": "active"}), 1),
        ] {
            one.api.change_webhook(&webhook, change.clone()).await;
            assert_eq!(deliveries().await, expected, "after {change}");
        }
        one.api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);

        assert_eq!(deliveries().await, 0);
        let key = one.api.post("keys", json!({"role": "publish"})).await.expect(201);
        let publisher = other.api.with_key(key.text("key"));
        publisher.publish(json!({})).await;
        one.api.delete(&format!("keys/{}", key.id())).await.expect(204);
        publisher.post("events", Api::event(json!({}))).await.expect(401);
    }
}

/// A webhook with one request in flight and nine more deliveries read ahead.
async fn busy_webhook(api: &Api, receiver: &Receiver) -> (Value, Vec<Value>) {
    let webhook = api.create_webhook(json!({"url": receiver.url(), "maxConcurrency": 1, "timeoutMs": 60_000})).await;
    let events = api.publish_all(plain_events(10)).await;
    receiver.wait_for(1).await;
    (webhook, events)
}

#[apply(on_both_databases)]
async fn a_webhook_changed_with_work_in_flight_sends_the_rest_the_new_way(site: Site) {
    let (cluster, gate) = (site.cluster().await, Gate::closed());
    let (old, new) = (Receiver::behind(&gate), Receiver::answering(200));
    let (webhook, events) = busy_webhook(&cluster.api, &old).await;
    cluster.api.change_webhook(&webhook, json!({"url": new.url()})).await;
    let rotate = format!("webhooks/{}/secret/rotate", webhook.id());
    let rotated = cluster.api.post(&rotate, json!({"overlapSeconds": 0})).await.expect(200);
    site.catch_up().await;
    gate.open();

    wait_until_drained(&site).await;
    assert_eq!((old.event_ids(), new.event_ids()), (ids(&events[..1]), ids(&events[1..])));
    assert!(new.requests().iter().all(|request| request.is_signed_with(rotated.text("secret"))));
    assert_eq!(cluster.api.attempts(events[0].delivery_id()).await[0]["url"], old.url());
}

#[apply(on_both_databases)]
async fn a_webhook_deleted_with_work_in_flight_logs_that_request_and_sends_no_more(site: Site) {
    let (cluster, gate) = (site.cluster().await, Gate::closed());
    let receiver = Receiver::behind(&gate);
    let (webhook, events) = busy_webhook(&cluster.api, &receiver).await;
    cluster.api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);
    site.catch_up().await;
    gate.open();

    cluster.api.wait_for_delivery(events[0].delivery_id(), "succeeded", 1).await;
    cluster.api.wait_for_list("deliveries?status=cancelled", 9).await;
    assert_eq!(receiver.count(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_dispatcher_that_cannot_hear_of_changes_stops_sending() {
    let Some(site) = Site::postgres() else { return };
    let (node, relay, gate) = (site.payhook("api").start().await, Relay::to(&site), Gate::closed());
    let _dispatcher = site.payhook("dispatcher").set("database-url", relay.url()).start().await;
    let receiver = Receiver::behind(&gate);
    let (webhook, _) = busy_webhook(&node.api, &receiver).await;
    relay.go_silent();
    node.api.change_webhook(&webhook, json!({"status": "paused"})).await;
    outlast_a_second().await;
    gate.open();
    outlast_a_second().await;
    assert_eq!((receiver.count(), receiver.in_flight()), (1, 0));
}

#[apply(on_both_databases)]
async fn polling_alone_finds_work_retries_and_changes(site: Site) {
    let node = site.payhook("api").start().await;
    let no_hints = if site.is_postgres() {
        "ALTER FUNCTION pg_notify RENAME TO notify_nobody"
    } else {
        "CREATE TRIGGER deaf AFTER INSERT ON dispatchers BEGIN UPDATE dispatchers SET hint_port = NULL; END"
    };
    site.sql().await.execute(no_hints).await;
    let _dispatchers = [site.payhook("dispatcher").start().await, site.payhook("dispatcher").start().await];
    let (refusing, taking) = (Receiver::answering(500), Receiver::answering(200));
    let webhook = node.api.create_webhook(json!({"url": refusing.url(), "retrySchedule": [1]})).await;
    let event = node.api.publish(json!({})).await;
    node.api.wait_for_delivery(event.delivery_id(), "failed", 2).await;

    node.api.change_webhook(&webhook, json!({"url": taking.url()})).await;
    site.catch_up().await;
    node.api.post_empty(&format!("webhooks/{}/retry", webhook.id())).await.expect(202);
    node.api.wait_for_delivery(event.delivery_id(), "succeeded", 3).await;
    // Each comes to a lane that is owned and idle. A lost wake-up would make each wait for the lane to be let go.
    for count in 2..12 {
        node.api.publish(json!({})).await;
        eventually_within(Duration::from_secs(8), "the event", async || taking.count() == count).await;
    }
}
