//! `deliverAt` and cancelling.

use chrono::{FixedOffset, Utc};

use crate::support::*;

fn cancel(event: &Value) -> String {
    format!("deliveries/{}/cancel", event.delivery_id())
}

#[apply(on_both_databases)]
async fn an_event_is_not_delivered_before_its_time(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = cluster.api.clone();
    api.create_webhook(json!({"url": receiver.url()})).await;
    let due = rfc3339(clock.now() + days(7));
    let in_moscow =
        due.parse::<chrono::DateTime<Utc>>().unwrap().with_timezone(&FixedOffset::east_opt(3 * 3600).unwrap());
    let later = api.publish(json!({"id": "later", "deliverAt": in_moscow.to_rfc3339()})).await;
    api.delivery(later.delivery_id()).await.assert_has(json!({"status": "pending", "nextAttemptAt": due}));
    api.publish_all([json!({"id": "now"}), json!({"id": "overdue", "deliverAt": "1969-07-20T20:17:00Z"})]).await;
    api.wait_for_list("deliveries?status=succeeded", 2).await;

    cluster.restart().await;
    clock.advance(days(7) - minutes(10)).await;
    site.catch_up().await;
    assert_eq!(sorted(receiver.event_ids()), ["now", "overdue"]);
    clock.advance(minutes(10)).await;
    let delivered = api.wait_for_delivery(later.delivery_id(), "succeeded", 1).await;
    assert!(delivered.time("lastAttemptAt") >= in_moscow);
}

#[apply(on_both_databases)]
async fn a_sooner_time_is_kept_though_a_later_one_came_first(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    cluster.api.create_webhook(json!({"url": receiver.url()})).await;
    cluster.api.publish(json!({"deliverAt": rfc3339(Utc::now() + days(1))})).await;
    site.catch_up().await;
    let soon = cluster.api.publish(json!({"deliverAt": rfc3339(Utc::now() + seconds(1))})).await;
    let due = cluster.api.get(&format!("events/{}?merchantId=acme", soon.id())).await.expect(200).time("deliverAt");
    assert!(cluster.api.wait_for_delivery(soon.delivery_id(), "succeeded", 1).await.time("lastAttemptAt") >= due);
    assert_eq!(receiver.count(), 1);
}

#[apply(on_both_databases)]
async fn a_cancelled_delivery_is_never_sent_unless_retried_by_its_id(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = cluster.api.clone();
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [3600]})).await;
    let scheduled = api.publish(json!({"deliverAt": rfc3339(clock.now() + minutes(60))})).await;
    let retrying = api.publish(json!({})).await;
    api.wait_for_delivery(retrying.delivery_id(), "retrying", 1).await;

    for (event, attempts) in [(&scheduled, 0), (&retrying, 1)] {
        let cancelled = api.post_empty(&cancel(event)).await.expect(200);
        cancelled.assert_has(json!({"status": "cancelled", "attempts": attempts, "nextAttemptAt": null}));
        api.post_empty(&cancel(event)).await.expect_problem(409, "finished");
    }
    let retry = format!("webhooks/{}/retry", webhook.id());
    assert_eq!(api.post_empty(&retry).await.expect(202)["retried"], 0);
    cluster.restart().await;
    clock.advance(days(1)).await;
    site.catch_up().await;
    assert_eq!(receiver.count(), 1);

    receiver.now_answer(200);
    api.post(&retry, json!({"deliveryId": scheduled.delivery_id()})).await.expect(202);
    api.wait_for_delivery(scheduled.delivery_id(), "succeeded", 1).await;
    api.post_empty(&cancel(&scheduled)).await.expect_problem(409, "finished");
}

#[apply(on_both_databases)]
async fn cancelling_reaches_a_delivery_that_a_dispatcher_has_already_read(site: Site) {
    let gate = Gate::closed();
    let (cluster, receiver) = (site.cluster().await, Receiver::behind(&gate));
    let api = &cluster.api;
    api.create_webhook(json!({"url": receiver.url(), "maxConcurrency": 1, "timeoutMs": 60_000})).await;
    let events = api.publish_all(["first", "second", "third"].map(|id| json!({"id": id}))).await;
    receiver.wait_for(1).await;
    api.post_empty(&cancel(&events[1])).await.expect(200);
    site.catch_up().await;
    gate.open();
    api.wait_for_list("deliveries?status=succeeded", 2).await;
    assert_eq!(receiver.event_ids(), ["first", "third"]);
}

#[apply(on_both_databases)]
async fn a_delivery_cancelled_in_flight_is_logged_and_not_tried_again(site: Site) {
    let (cluster, gate) = (site.cluster().await, Gate::closed());
    let held = gate.clone();
    let receiver = Receiver::scripted(move |_| Answer::status(500).behind(&held));
    cluster.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [0, 0], "timeoutMs": 60_000})).await;
    let event = cluster.api.publish(json!({})).await;
    receiver.wait_for(1).await;
    cluster.api.post_empty(&cancel(&event)).await.expect(200);
    gate.open();
    cluster.api.wait_for_delivery(event.delivery_id(), "cancelled", 1).await;
    site.catch_up().await;
    assert_eq!((receiver.count(), cluster.api.attempts(event.delivery_id()).await.len()), (1, 1));
}
