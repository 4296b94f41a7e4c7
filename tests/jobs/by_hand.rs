//! The `retry` and `test` routes.

use crate::support::*;

#[apply(on_both_databases)]
async fn retry_takes_every_failed_and_retrying_delivery_of_one_webhook(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    let once = json!({"url": receiver.url(), "retrySchedule": []});
    let webhook = api.create_webhook(merged(once.clone(), json!({"events": ["payment.*"]}))).await;
    api.create_webhook(merged(once, json!({"events": ["other"]}))).await;
    let settle = async |fields, status| {
        let event = api.publish(fields).await;
        api.wait_for_delivery(event.delivery_id(), status, 1).await
    };
    let (failed, others) = (settle(json!({}), "failed").await, settle(json!({"type": "other"}), "failed").await);
    api.change_webhook(&webhook, json!({"retrySchedule": [3600]})).await;
    site.catch_up().await;
    let retrying = settle(json!({}), "retrying").await;
    receiver.now_answer(200);
    let succeeded = settle(json!({}), "succeeded").await;
    let scheduled = api.publish(json!({"deliverAt": rfc3339(chrono::Utc::now() + days(1))})).await;

    let retry = format!("webhooks/{}/retry", webhook.id());
    assert_eq!(api.post_empty(&retry).await.expect(202), json!({"retried": 2, "overtaken": 0}));
    api.wait_for_delivery(failed.id(), "succeeded", 2).await;
    api.wait_for_delivery(retrying.id(), "succeeded", 2).await;
    assert_eq!(api.post(&retry, json!({})).await.expect(202), json!({"retried": 0, "overtaken": 0}));
    assert_eq!((api.delivery(others.id()).await, api.delivery(succeeded.id()).await), (others.clone(), succeeded));
    assert_eq!(api.delivery(scheduled.delivery_id()).await["status"], "pending");
    api.post(&retry, json!({"deliveryId": others["id"]})).await.expect_problem(404, "delivery");
    assert_eq!(receiver.count(), 6);
}

#[apply(on_both_databases)]
async fn a_finished_delivery_starts_its_schedule_anew_and_a_retrying_one_gets_an_extra_attempt(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [3600, 7200]})).await;
    let event = api.publish(json!({})).await;
    let id = event.delivery_id();
    api.wait_for_delivery(id, "succeeded", 1).await;
    receiver.now_answer(500);

    let mut planned = Vec::new();
    for attempts in 2..=5 {
        let retried = api.post(&format!("webhooks/{}/retry", webhook.id()), json!({"deliveryId": id})).await;
        assert_eq!(retried.expect(202), json!({"retried": 1}));
        let delivery = api.wait_for_delivery(id, "retrying", attempts).await;
        assert!((58..=60).contains(&(delivery.time("nextAttemptAt") - delivery.time("lastAttemptAt")).num_minutes()));
        planned.push(delivery.time("nextAttemptAt"));
    }
    assert_eq!(planned, [planned[0]; 4]);
    assert_eq!(receiver.event_ids(), [event.id(); 5]);
    assert_eq!((api.attempts(id).await.len(), ids(&api.list("deliveries").await)), (5, vec![id.to_owned()]));
}

#[apply(on_both_databases)]
async fn retrying_a_delivery_in_flight_does_not_send_it_twice(site: Site) {
    let (server, receiver, gate) = (site.serve().await, Receiver::answering(500), Gate::closed());
    let fields = json!({"url": receiver.url(), "retrySchedule": [3600], "timeoutMs": 60_000});
    let retry = format!("webhooks/{}/retry", server.api.create_webhook(fields).await.id());
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;

    let held = gate.clone();
    receiver.now_follow(move |_| Answer::status(200).behind(&held));
    server.api.post_empty(&retry).await.expect(202);
    receiver.wait_for(2).await;
    server.api.post_empty(&retry).await.expect(202);
    site.catch_up().await;
    gate.open();
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 2).await;
    assert_eq!(receiver.count(), 2);
}

#[apply(on_both_databases)]
async fn a_test_is_one_signed_attempt_to_one_webhook(site: Site) {
    let (cluster, receiver, other) = (site.cluster().await, Receiver::answering(500), Receiver::answering(200));
    let api = &cluster.api;
    let fields = json!({"url": receiver.url(), "events": ["refund.created"], "filter": {"never": true}});
    let webhook = api.create_webhook(fields).await;
    api.create_webhook(json!({"url": other.url()})).await;
    let path = format!("webhooks/{}/test", webhook.id());

    let delivery = api.post_empty(&path).await.expect(202);
    assert_eq!(delivery["webhookId"], webhook["id"]);
    assert_eq!(api.wait_for_delivery(delivery.id(), "failed", 1).await["responseStatus"], 500);

    receiver.now_follow(|_| Answer::status(200).body("seen"));
    let outcome = api.post(&format!("{path}?wait=true"), json!({"type": "my.own", "data": {"n": 1}})).await.expect(200);
    outcome.assert_has(json!({"status": "succeeded", "attempts": 1, "responseBody": "seen", "eventType": "my.own"}));
    let requests = receiver.requests();
    requests[1].json().assert_has(json!({"type": "my.own", "data": {"object": {"n": 1}}}));
    assert!(requests.iter().all(|request| request.is_signed_with(webhook.text("secret"))));
    assert_eq!((requests.len(), other.count(), api.list("deliveries").await.len()), (2, 0, 2));
}

#[apply(on_both_databases)]
async fn a_test_goes_to_a_paused_or_disabled_webhook_and_lets_nothing_else_out(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "status": "paused", "ordered": true})).await;
    server.api.publish(json!({})).await;
    for status in ["paused", "disabled"] {
        server.api.change_webhook(&webhook, json!({"status": status})).await;
        let outcome = server.api.post_empty(&format!("webhooks/{}/test?wait=true", webhook.id())).await.expect(200);
        assert_eq!(outcome["status"], "succeeded");
    }
    site.catch_up().await;
    assert_eq!(receiver.count(), 2);
}

#[apply(on_both_databases)]
async fn a_test_does_not_wait_behind_the_backlog(site: Site) {
    let gate = Gate::closed();
    let (server, receiver) = (site.serve().await, Receiver::behind(&gate));
    let fields = json!({"url": receiver.url(), "maxConcurrency": 1, "timeoutMs": 60_000});
    let webhook = server.api.create_webhook(fields).await;
    server.api.publish_all(vec![json!({}); 500]).await;
    receiver.wait_for(1).await;
    let test = server.api.post_empty(&format!("webhooks/{}/test", webhook.id())).await.expect(202);
    site.catch_up().await;
    gate.let_through(5);
    server.api.wait_for_delivery(test.id(), "succeeded", 1).await;
}
