//! Operators' actions racing with sending, where a delivery could be stranded or sent twice.

use std::collections::HashSet;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::rig::*;
use crate::support::*;

#[apply(on_both_databases)]
async fn changes_and_cancels_under_load_strand_nothing_and_repeat_nothing(site: Site) {
    let (server, _dispatcher) = (site.serve().await, site.payhook("dispatcher").start().await);
    let receivers = [(); 3].map(|()| Receiver::answering(200));
    let mut webhooks = Vec::new();
    for receiver in &receivers {
        webhooks.push(server.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await);
    }
    let (mut random, mut cancelled) = (StdRng::seed_from_u64(1), HashSet::new());
    let mut published = Vec::new();
    for _ in 0..60 {
        let events: Vec<_> = (0..10).map(|_| json!({"orderingKey": random.random_range(0..4).to_string()})).collect();
        let events = server.api.publish_all(events).await;
        let victim = &events[random.random_range(0..10)];
        let cancels = victim.items("deliveries").iter().map(|delivery| format!("deliveries/{}/cancel", delivery.id()));
        let cancels = cancels.map(async |path| server.api.post_empty(&path).await.status);
        let change = match random.random_range(0..3) {
            0 => json!({"ordered": random.random_bool(0.6)}),
            1 => json!({"status": if random.random_bool(0.3) { "paused" } else { "active" }}),
            _ => json!({"maxConcurrency": random.random_range(1..16)}),
        };
        let change = server.api.change_webhook(&webhooks[random.random_range(0..3)], change);
        let (statuses, _) = tokio::join!(futures_util::future::join_all(cancels), change);
        assert!(statuses.iter().all(|status| [200, 409].contains(status)), "{statuses:?}");
        cancelled.insert(victim.id().to_owned());
        published.extend(ids(&events));
    }
    for webhook in &webhooks {
        server.api.change_webhook(webhook, json!({"status": "active"})).await;
    }

    wait_until_drained(&site).await;
    let kept = |ids: Vec<String>| sorted(ids.into_iter().filter(|id| !cancelled.contains(id)));
    for receiver in &receivers {
        assert_eq!(kept(receiver.event_ids()), kept(published.clone()));
    }
}

#[apply(on_both_databases)]
async fn a_retry_asked_for_the_moment_a_delivery_finishes_is_not_missed(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    let (path, body) = (format!("webhooks/{}/retry", webhook.id()), json!({"deliveryId": event.delivery_id()}));
    for sent in 1..=30 {
        // A missed wake-up would be made good only when the lane is let go, after ten seconds.
        eventually_within(Duration::from_secs(8), "the retry", async || receiver.count() == sent).await;
        let start = std::time::Instant::now();
        while server.api.post(&path, &body).await.expect(202)["retried"] == 0 {
            assert!(start.elapsed() < PATIENCE);
        }
    }
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 31).await;
    assert_eq!(receiver.count(), 31);
}
