//! Retry schedules, walked with the injected clock.

use crate::support::*;

/// Checks that each of `waits` (seconds) follows a failed attempt, and that the attempt after the last is final.
async fn walk(site: &Site, api: &Api, clock: &Clock, delivery_id: &str, waits: &[i64]) {
    for (attempts, wait) in (1..).zip(waits) {
        let delivery = api.wait_for_delivery(delivery_id, "retrying", attempts).await;
        let (due, attempt) = (delivery.time("nextAttemptAt"), &api.attempts(delivery_id).await[0]);
        let waited = due - attempt.time("attemptedAt");
        let latest = due.min(clock.now() + seconds(*wait));
        assert!(waited >= seconds(*wait) && due == latest, "wait {attempts}: {delivery}");

        clock.advance_to(due - seconds(20)).await;
        site.catch_up().await;
        clock.advance_to(due).await;
        let next = eventually("the next attempt", async || {
            api.attempts(delivery_id).await.into_iter().find(|attempt| attempt["number"] == attempts + 1)
        });
        assert!(next.await.time("attemptedAt") >= due, "attempt {} came early", attempts + 1);
    }
    let failed = api.wait_for_delivery(delivery_id, "failed", waits.len() as u32 + 1).await;
    assert_eq!(failed["nextAttemptAt"], Value::Null);
}

#[apply(on_both_databases)]
async fn retries_come_after_1_2_4_and_8_minutes_and_the_fifth_attempt_is_the_last(mut site: Site) {
    let clock = site.clock();
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let webhook = cluster.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = cluster.api.publish(json!({})).await;
    walk(&site, &cluster.api, &clock, event.delivery_id(), &[60, 120, 240, 480]).await;

    clock.advance(days(1)).await;
    site.catch_up().await;
    let requests = receiver.requests();
    assert_eq!(receiver.event_ids(), [event.id(); 5]);
    assert!(requests.iter().all(|request| request.body == requests[0].body));
    assert!(requests.iter().all(|request| request.is_signed_with(webhook.text("secret"))));
    let attempts = cluster.api.list(&format!("deliveries/{}/attempts?limit=2", event.delivery_id())).await;
    assert_eq!(attempts.iter().map(|attempt| &attempt["number"]).collect::<Vec<_>>(), [5, 4, 3, 2, 1]);
}

#[apply(on_both_databases)]
async fn a_webhooks_own_schedule_replaces_the_providers(mut site: Site) {
    let clock = site.clock();
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    for (merchant, waits) in [("once", vec![]), ("thrice", vec![3600, 90])] {
        server.api.create_webhook(json!({"merchantId": merchant, "url": receiver.url(), "retrySchedule": waits})).await;
        let event = server.api.publish(json!({"merchantId": merchant})).await;
        walk(&site, &server.api, &clock, event.delivery_id(), &waits).await;
    }
    assert_eq!(receiver.count(), 4);
}

#[apply(on_both_databases)]
async fn a_retry_comes_by_the_real_clock_too(site: Site) {
    let server = site.serve().await;
    let receiver = Receiver::scripted(|request| Answer::status(if request.number < 3 { 500 } else { 204 }));
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [0, 1, 1]})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 3).await;
    let requests = receiver.requests();
    assert!(requests[2].at - requests[1].at >= Duration::from_millis(990));
}

#[apply(on_both_databases)]
async fn a_waiting_retry_outlives_a_restart_and_holds_back_no_new_event(mut site: Site) {
    let clock = site.clock();
    let mut server = site.serve().await;
    let receiver = Receiver::scripted(|request| Answer::status(if request.number == 1 { 500 } else { 200 }));
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [3600]})).await;
    let first = server.api.publish(json!({})).await;
    let waiting = server.api.wait_for_delivery(first.delivery_id(), "retrying", 1).await;

    server.restart().await;
    let second = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(second.delivery_id(), "succeeded", 1).await;
    assert_eq!(server.api.delivery(first.delivery_id()).await, waiting);
    clock.advance(minutes(60)).await;
    server.api.wait_for_delivery(first.delivery_id(), "succeeded", 2).await;
}
