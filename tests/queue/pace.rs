//! `maxConcurrency` and `rateLimit`.

use std::time::Instant;

use crate::support::*;

#[apply(on_both_databases)]
async fn max_concurrency_holds_across_dispatchers_and_a_restart(site: Site) {
    let mut cluster = site.cluster().await;
    let receiver = Receiver::scripted(|_| Answer::status(200).after(Duration::from_millis(30)));
    cluster.api.create_webhook(json!({"url": receiver.url(), "maxConcurrency": 3})).await;
    cluster.api.publish_all(vec![json!({}); 150]).await;
    receiver.wait_for(30).await;
    for dispatcher in &mut cluster.dispatchers {
        dispatcher.restart().await;
    }

    let deliveries = cluster.api.wait_for_list("deliveries?status=succeeded", 150).await;
    assert!(deliveries.iter().all(|delivery| delivery["attempts"] == 1));
    assert_eq!((receiver.peak_concurrency(), receiver.count()), (3, 150));
}

#[apply(on_both_databases)]
async fn a_lane_starts_slow_grows_to_its_limit_and_follows_a_change(site: Site) {
    let gate = Gate::closed();
    let (cluster, receiver) = (site.cluster().await, Receiver::behind(&gate));
    let fields = json!({"url": receiver.url(), "maxConcurrency": 10, "timeoutMs": 60_000});
    let webhook = cluster.api.create_webhook(fields).await;
    cluster.api.publish_all(vec![json!({}); 300]).await;
    receiver.wait_for(4).await;
    site.catch_up().await;
    assert_eq!(receiver.count(), 4);

    gate.let_through(100);
    receiver.wait_for(110).await;
    cluster.api.change_webhook(&webhook, json!({"maxConcurrency": 2})).await;
    site.catch_up().await;
    gate.let_through(20);
    receiver.wait_for(122).await;
    site.catch_up().await;
    assert_eq!((receiver.peak_concurrency(), receiver.in_flight()), (10, 2));
}

#[apply(on_both_databases)]
async fn the_timeout_does_not_run_while_a_delivery_waits_its_turn(site: Site) {
    let cluster = site.cluster().await;
    let receiver = Receiver::scripted(|_| Answer::status(200).after(Duration::from_millis(100)));
    let fields = json!({"url": receiver.url(), "maxConcurrency": 1, "timeoutMs": 3000, "retrySchedule": []});
    cluster.api.create_webhook(fields).await;
    cluster.api.publish_all(vec![json!({}); 40]).await;
    cluster.api.wait_for_list("deliveries?status=succeeded", 40).await;
    assert_eq!(receiver.peak_concurrency(), 1);
}

/// A busy machine can only make requests later, so this bounds them from one side: by any moment, no more than the
/// rate allows since `start`, and one second's worth besides.
fn assert_paced(requests: &[Received], start: Instant, rate: f64) {
    for (count, request) in (1..).zip(requests) {
        let allowed = rate * ((request.at - start).as_secs_f64() + 1.0);
        assert!(f64::from(count) <= allowed, "{count} requests within {:?}", request.at - start);
    }
}

#[apply(on_both_databases)]
async fn rate_limit_holds_across_dispatchers_and_a_restart_and_uses_no_attempt(site: Site) {
    let (mut cluster, receiver, unlimited) = (site.cluster().await, Receiver::answering(200), Receiver::answering(200));
    let limited =
        cluster.api.create_webhook(json!({"url": receiver.url(), "rateLimit": 10, "retrySchedule": []})).await;
    cluster.api.create_webhook(json!({"url": unlimited.url()})).await;
    let start = Instant::now();
    cluster.api.publish_all(vec![json!({}); 50]).await;
    receiver.wait_for(10).await;
    cluster.restart().await;

    cluster.api.wait_for_list(&format!("webhooks/{}/deliveries?status=succeeded", limited.id()), 50).await;
    assert_paced(&receiver.requests(), start, 10.0);
    assert_eq!((receiver.count(), unlimited.wait_for(50).await.len()), (50, 50));
}

#[apply(on_both_databases)]
async fn rate_limit_holds_for_events_that_come_one_at_a_time_and_can_be_lifted(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let webhook = cluster.api.create_webhook(json!({"url": receiver.url(), "rateLimit": 1})).await;
    let start = Instant::now();
    for _ in 0..4 {
        let event = cluster.api.publish(json!({})).await;
        cluster.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    }
    assert_paced(&receiver.requests(), start, 1.0);

    cluster.api.publish_all(vec![json!({}); 300]).await;
    cluster.api.change_webhook(&webhook, json!({"rateLimit": null})).await;
    receiver.wait_for(304).await;
}

#[apply(on_both_databases)]
async fn a_dispatcher_keeps_to_max_in_flight(mut site: Site) {
    site.set("max-in-flight", 6);
    let server = site.serve().await;
    let receiver = Receiver::scripted(|_| Answer::status(200).after(Duration::from_millis(50)));
    for _ in 0..10 {
        server.api.create_webhook(json!({"url": receiver.url()})).await;
    }
    server.api.publish_all(vec![json!({}); 8]).await;
    server.api.wait_for_list("deliveries?status=succeeded", 80).await;
    assert!((2..=6).contains(&receiver.peak_concurrency()), "{}", receiver.peak_concurrency());
}
