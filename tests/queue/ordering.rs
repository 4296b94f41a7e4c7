use std::collections::{BTreeMap, BTreeSet};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::support::*;

/// The event `a2` has the key `a`.
fn keyed(id: &str) -> Value {
    json!({"id": id, "orderingKey": &id[..1]})
}

fn failing_for(ids: &'static [&str]) -> impl FnMut(&Received) -> Answer + use<> {
    |request| Answer::status(if ids.contains(&request.event_id()) { 500 } else { 200 })
}

fn arrivals(receiver: &Receiver, key: char) -> Vec<String> {
    receiver.event_ids().into_iter().filter(|id| id.starts_with(key)).collect()
}

#[apply(on_both_databases)]
async fn a_retrying_delivery_holds_back_only_its_own_key_until_it_succeeds(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::scripted(failing_for(&["a1"])));
    let api = cluster.api.clone();
    api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": [3600]})).await;
    let events = api.publish_all(["a1", "a2", "b1", "b2"].map(keyed)).await;
    api.wait_for_delivery(events[0].delivery_id(), "retrying", 1).await;
    api.wait_for_list("deliveries?status=succeeded", 2).await;

    cluster.restart().await;
    let later = api.publish_all(["a3", "b3"].map(keyed)).await;
    api.wait_for_delivery(later[1].delivery_id(), "succeeded", 1).await;
    assert_eq!(arrivals(&receiver, 'a'), ["a1"]);
    api.delivery(events[1].delivery_id()).await.assert_has(json!({"status": "pending", "attempts": 0}));

    receiver.now_answer(200);
    clock.advance(minutes(60)).await;
    api.wait_for_list("deliveries?status=succeeded", 6).await;
    assert_eq!(arrivals(&receiver, 'a'), ["a1", "a1", "a2", "a3"]);
    assert_eq!(arrivals(&receiver, 'b'), ["b1", "b2", "b3"]);
}

#[apply(on_both_databases)]
async fn a_final_failure_or_a_cancel_lets_the_next_go(mut site: Site) {
    let clock = site.clock();
    let (cluster, receiver) = (site.cluster().await, Receiver::scripted(failing_for(&["a1", "b1"])));
    let api = &cluster.api;
    api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": [3600]})).await;
    let events = api.publish_all(["a1", "a2", "a3", "b1", "b2"].map(keyed)).await;
    api.wait_for_list("deliveries?status=retrying", 2).await;

    for cancelled in [&events[1], &events[3]] {
        api.post_empty(&format!("deliveries/{}/cancel", cancelled.delivery_id())).await.expect(200);
    }
    api.wait_for_delivery(events[4].delivery_id(), "succeeded", 1).await;
    assert_eq!(arrivals(&receiver, 'a'), ["a1"], "cancelling a2 let a3 pass a1");

    clock.advance(minutes(60)).await;
    api.wait_for_delivery(events[2].delivery_id(), "succeeded", 1).await;
    assert_eq!(arrivals(&receiver, 'a'), ["a1", "a1", "a3"]);
    assert_eq!(arrivals(&receiver, 'b'), ["b1", "b2"]);
}

#[apply(on_both_databases)]
async fn keys_run_side_by_side_and_events_with_none_share_one(site: Site) {
    let gate = Gate::closed();
    let (cluster, receiver) = (site.cluster().await, Receiver::behind(&gate));
    cluster.api.create_webhook(json!({"url": receiver.url(), "ordered": true, "timeoutMs": 60_000})).await;
    let unkeyed = ["n1", "n2", "n3"].map(|id| json!({"id": id}));
    cluster.api.publish_all(unkeyed.into_iter().chain(["a1", "a2", "b1", "b2"].map(keyed))).await;
    receiver.wait_for(3).await;
    site.catch_up().await;
    assert_eq!(sorted(receiver.event_ids()), ["a1", "b1", "n1"]);

    gate.open();
    receiver.wait_for(7).await;
    assert_eq!(arrivals(&receiver, 'n'), ["n1", "n2", "n3"]);
}

#[apply(on_both_databases)]
async fn a_long_queue_behind_one_key_starves_no_other(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::scripted(failing_for(&["a0"])));
    cluster.api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": [3600]})).await;
    cluster.api.publish_all((0..3000).map(|n| keyed(&format!("a{n}")))).await;
    let other = cluster.api.publish(keyed("b1")).await;
    cluster.api.wait_for_delivery(other.delivery_id(), "succeeded", 1).await;
    assert_eq!(arrivals(&receiver, 'a'), ["a0"]);
}

#[apply(on_both_databases)]
async fn turning_order_off_frees_what_was_held_and_turning_it_on_holds_what_waits(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::scripted(failing_for(&["a1"])));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [3600], "status": "paused"})).await;
    api.publish_all(["a1", "a2", "a3"].map(keyed)).await;
    api.change_webhook(&webhook, json!({"ordered": true, "status": "active"})).await;
    api.wait_for_list("deliveries?status=retrying", 1).await;
    site.catch_up().await;
    assert_eq!(receiver.event_ids(), ["a1"]);

    api.change_webhook(&webhook, json!({"ordered": false})).await;
    api.wait_for_list("deliveries?status=succeeded", 2).await;
}

#[apply(on_both_databases)]
async fn order_holds_under_load_failures_and_a_restart(site: Site) {
    let (mut cluster, second_node) = tokio::join!(site.cluster(), site.payhook("api").start());
    let (mut random, mut failed_once) = (StdRng::seed_from_u64(4), BTreeSet::new());
    let receiver = Receiver::scripted(move |request| {
        let fails = random.random_bool(0.15) && failed_once.insert(request.event_id().to_owned());
        Answer::status(if fails { 500 } else { 200 }).after(Duration::from_millis(random.random_range(0..8)))
    });
    let nodes = [cluster.api.clone(), second_node.api.clone()];
    nodes[0].create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": [0]})).await;
    for half in [0..15, 15..30] {
        let publishers = ('a'..='h').map(async |key| {
            for n in half.clone() {
                nodes[n % 2].publish(keyed(&format!("{key}{n:02}"))).await;
            }
        });
        futures_util::future::join_all(publishers).await;
        cluster.restart().await;
    }

    nodes[0].wait_for_list("deliveries?status=succeeded", 240).await;
    let by_key: BTreeMap<_, _> = ('a'..='h').map(|key| (key, arrivals(&receiver, key))).collect();
    assert!(by_key.values().all(|ids| ids.is_sorted()), "{by_key:#?}");
}
