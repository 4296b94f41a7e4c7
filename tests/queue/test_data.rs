//! Test data changes nothing of what happens to live data on a webhook that takes both.

use crate::support::*;

fn by_mode(test: impl Fn() -> Answer + Send + 'static) -> Receiver {
    Receiver::scripted(
        move |request| if request.header("webhook-livemode").is_some() { test() } else { Answer::status(200) },
    )
}

#[apply(on_both_databases)]
async fn no_answer_to_it_disables_holds_or_blocks(site: Site) {
    let server = site.serve().await;
    for status in [410, 429, 500] {
        let (api, receiver) = (&server.api, by_mode(move || Answer::status(status).header("retry-after", "3600")));
        let own = |fields| merged(json!({"merchantId": status.to_string(), "orderingKey": "a"}), fields);
        let fields = json!({"merchantId": status.to_string(), "url": receiver.url(), "provider": "standard", "ordered": true, "retrySchedule": [3600]});
        let webhook = api.create_webhook(fields).await;
        api.wait_for_delivery(api.publish(own(json!({"livemode": false}))).await.delivery_id(), "retrying", 1).await;
        let behind = api.publish(own(json!({"livemode": false}))).await;
        api.wait_for_delivery(api.publish(own(json!({}))).await.delivery_id(), "succeeded", 1).await;
        assert_eq!(waiting_for(api, &behind).await, "order");
        api.get(&format!("webhooks/{}", webhook.id()))
            .await
            .expect(200)
            .assert_has(json!({"status": "active", "failingSince": null}));
    }
}

#[apply(on_both_databases)]
async fn test_events_that_hang_leave_room_for_live_ones(site: Site) {
    let (server, gate) = (site.serve().await, Gate::closed());
    let receiver = by_mode(move || Answer::status(200).behind(&gate));
    server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000, "maxConcurrency": 4})).await;
    server.api.publish_all(vec![json!({"livemode": false}); 200]).await;
    receiver.wait_for(2).await;
    let live = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(live.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.count(), 3, "no test event has had to time out");
}

#[apply(on_both_databases)]
async fn a_test_webhooks_failures_do_not_follow_it_into_live_mode(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "mode": "test", "retrySchedule": []})).await;
    let (path, event) = (format!("webhooks/{}", webhook.id()), server.api.publish(json!({"livemode": false})).await);
    server.api.wait_for_delivery(event.delivery_id(), "failed", 1).await;
    assert!(server.api.get(&path).await.json()["failingSince"].is_string());
    server.api.change_webhook(&webhook, json!({"mode": "both"})).await;
    assert!(server.api.get(&path).await.json()["failingSince"].is_null());
}
