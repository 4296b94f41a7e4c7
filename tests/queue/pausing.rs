//! Pausing, and disabling by hand and by itself.

use crate::support::*;

#[apply(on_both_databases)]
async fn a_paused_webhook_holds_its_deliveries_until_it_is_resumed(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = cluster.api.clone();
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [3600]})).await;
    let retrying = api.publish(json!({})).await;
    api.wait_for_delivery(retrying.delivery_id(), "retrying", 1).await;

    api.change_webhook(&webhook, json!({"status": "paused"})).await;
    let held = api.publish(json!({})).await;
    site.catch_up().await;
    clock.advance(days(1)).await;
    cluster.restart().await;
    site.catch_up().await;
    assert_eq!(receiver.count(), 1);

    receiver.now_answer(200);
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    api.wait_for_delivery(held.delivery_id(), "succeeded", 1).await;
    api.wait_for_delivery(retrying.delivery_id(), "succeeded", 2).await;
}

#[apply(on_both_databases)]
async fn pausing_stops_a_backlog_that_is_being_sent(site: Site) {
    let gate = Gate::closed();
    let (cluster, receiver) = (site.cluster().await, Receiver::behind(&gate));
    let fields = json!({"url": receiver.url(), "maxConcurrency": 2, "timeoutMs": 60_000});
    let webhook = cluster.api.create_webhook(fields).await;
    let events = cluster.api.publish_all(vec![json!({}); 40]).await;
    receiver.wait_for(2).await;
    cluster.api.change_webhook(&webhook, json!({"status": "paused"})).await;
    site.catch_up().await;
    gate.open();
    cluster.api.wait_for_list("deliveries?status=succeeded", 2).await;
    site.catch_up().await;
    assert_eq!(receiver.count(), 2);

    cluster.api.change_webhook(&webhook, json!({"status": "active"})).await;
    cluster.api.wait_for_list("deliveries?status=succeeded", 40).await;
    assert_eq!(sorted(receiver.event_ids()), sorted(ids(&events)));
}

#[apply(on_both_databases)]
async fn a_disabled_webhook_holds_what_it_has_and_gets_nothing_new(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "status": "paused"})).await;
    let held = api.publish(json!({})).await;
    api.change_webhook(&webhook, json!({"status": "disabled"})).await;
    assert_eq!(api.publish(json!({})).await["deliveries"], json!([]));
    site.catch_up().await;
    assert_eq!(receiver.count(), 0);

    api.change_webhook(&webhook, json!({"status": "active"})).await;
    api.wait_for_delivery(held.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.event_ids(), [held.id()]);
}

/// Publishes an event, and gives the webhook as it is once that event's first attempt is recorded.
async fn after_an_attempt(api: &Api, webhook: &Value) -> Value {
    let event = api.publish(json!({})).await;
    api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
    api.get(&format!("webhooks/{}", webhook.id())).await.expect(200)
}

#[apply(on_both_databases)]
async fn five_days_of_nothing_but_failure_disable_a_webhook(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = cluster.api.clone();
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    assert!(after_an_attempt(&api, &webhook).await["failingSince"].is_string());

    // One success starts the five days anew.
    clock.advance(days(4)).await;
    receiver.now_answer(200);
    assert_eq!(after_an_attempt(&api, &webhook).await["failingSince"], Value::Null);
    receiver.now_answer(500);
    let since = after_an_attempt(&api, &webhook).await.time("failingSince");
    cluster.restart().await;
    for day in 1..5 {
        clock.advance_to(since + days(day)).await;
        after_an_attempt(&api, &webhook).await;
    }
    clock.advance_to(since + days(5) - minutes(10)).await;
    after_an_attempt(&api, &webhook).await.assert_has(json!({"status": "active", "disabledReason": null}));

    clock.advance(minutes(10)).await;
    let disabled = after_an_attempt(&api, &webhook).await;
    assert!(disabled["status"] == "disabled" && disabled.text("disabledReason").contains("fail"), "{disabled}");
    assert_eq!(api.publish(json!({})).await["deliveries"], json!([]));

    // So does turning it back on.
    api.change_webhook(&webhook, json!({"status": "active"})).await.assert_has(json!({"disabledReason": null}));
    assert_eq!(after_an_attempt(&api, &webhook).await["status"], "active");
}

#[tokio::test]
async fn the_time_before_disabling_is_a_setting_and_zero_means_never() {
    for (setting, wait, status) in [(3600, minutes(21), "disabled"), (0, days(365), "active")] {
        let mut site = Site::sqlite();
        let clock = site.set("disable-after-seconds", setting).clock();
        let (server, receiver) = (site.serve().await, Receiver::answering(500));
        let webhook = server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
        for _ in 0..3 {
            after_an_attempt(&server.api, &webhook).await.assert_has(json!({"status": "active"}));
            clock.advance(wait).await;
        }
        assert_eq!(after_an_attempt(&server.api, &webhook).await["status"], status);
    }
}
