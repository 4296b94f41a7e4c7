//! `retry` over a range of time, and `replay`.

use std::collections::HashSet;
use std::time::Instant;

use crate::support::*;

/// Publishes the events a minute apart.
async fn publish_spaced(api: &Api, clock: &Clock, events: impl IntoIterator<Item = Value>) -> Vec<Value> {
    let mut accepted = Vec::new();
    for event in events {
        clock.advance(minutes(1)).await;
        accepted.push(api.publish(event).await);
    }
    accepted
}

#[apply(on_both_databases)]
async fn retry_over_a_range_takes_its_start_and_leaves_its_end(mut site: Site) {
    let clock = site.clock();
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let events = publish_spaced(api, &clock, ["a", "b", "c", "d", "e"].map(|id| json!({"id": id}))).await;
    api.wait_for_list("deliveries?merchantId=acme&status=failed", 5).await;

    receiver.now_answer(200);
    let retry = format!("webhooks/{}/retry", webhook.id());
    let range = json!({"since": events[1]["createdAt"], "until": events[3]["createdAt"]});
    assert_eq!(api.post(&retry, range).await.expect(202), json!({"retried": 2, "overtaken": 0}));
    api.wait_for_list("deliveries?status=succeeded", 2).await;
    assert_eq!(sorted(&receiver.event_ids()[5..]), ["b", "c"]);

    assert_eq!(
        api.post(&retry, json!({"since": events[1]["createdAt"]})).await.expect(202),
        json!({"retried": 2, "overtaken": 0})
    );
    api.wait_for_list("deliveries?status=succeeded", 4).await;
    assert_eq!(api.delivery(events[0].delivery_id()).await["status"], "failed");
}

#[apply(on_both_databases)]
async fn replay_sends_the_matching_events_that_never_had_a_delivery_here(mut site: Site) {
    let clock = site.clock();
    let (mut cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = cluster.api.clone();
    let sibling = api.create_webhook(json!({"events": ["none"], "status": "paused"})).await;
    let missed = [
        json!({"id": "too-early"}),
        json!({"id": "first"}),
        json!({"id": "other-type", "type": "refund.created"}),
        json!({"id": "filtered-out", "data": {"amount": 1}}),
        json!({"id": "other-merchant", "merchantId": "rival"}),
        json!({"id": "scheduled", "deliverAt": rfc3339(clock.now() + days(1))}),
        json!({"id": "second"}),
    ];
    let missed = publish_spaced(&api, &clock, missed).await;
    let test = json!({"type": "payment.succeeded", "data": {"amount": 100}});
    api.post(&format!("webhooks/{}/test", sibling.id()), test).await.expect(202);
    let fields = json!({"url": receiver.url(), "events": ["payment.*"], "filter": {"amount": {"gte": 100}}});
    let webhook = api.create_webhook(fields).await;
    api.publish(json!({"id": "live"})).await;
    receiver.wait_for(1).await;

    let replay = async |range| api.post(&format!("webhooks/{}/replay", webhook.id()), range).await.expect(202);
    let since = json!({"since": missed[1]["createdAt"]});
    assert_eq!(
        replay(merged(since.clone(), json!({"until": missed[6]["createdAt"]}))).await,
        json!({"replayed": 2, "overtaken": 0})
    );
    cluster.restart().await;
    let twice = tokio::join!(replay(since.clone()), replay(since.clone()));
    assert_eq!(sorted([twice.0["replayed"].as_u64(), twice.1["replayed"].as_u64()]), [Some(0), Some(1)]);

    api.wait_for_list("deliveries?status=succeeded", 3).await;
    assert_eq!(sorted(receiver.event_ids()), ["first", "live", "second"]);
    clock.advance(days(1)).await;
    assert_eq!(receiver.wait_for(4).await[3].event_id(), "scheduled");
}

#[apply(on_both_databases)]
async fn retry_and_replay_keep_the_order_of_an_ordered_webhook(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    let events = api.publish_all(vec![json!({"orderingKey": "k"}); 30]).await;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": []})).await;
    api.post(&format!("webhooks/{}/replay", webhook.id()), json!({"since": events[0]["createdAt"]})).await.expect(202);
    api.wait_for_list("deliveries?merchantId=acme&status=failed", 30).await;
    receiver.now_answer(200);
    api.post_empty(&format!("webhooks/{}/retry", webhook.id())).await.expect(202);
    api.wait_for_list("deliveries?status=succeeded", 30).await;
    assert_eq!(receiver.event_ids(), [ids(&events), ids(&events)].concat());
}

/// Runs `work` while another merchant publishes, and gives its answer and the publishes that finished meanwhile.
async fn while_publishing(api: &Api, name: &str, work: impl Future<Output = Reply>) -> (Value, usize) {
    let (start, mut waits) = (Instant::now(), Vec::new());
    let publishing = async {
        while start.elapsed() < PATIENCE {
            let sent = Instant::now();
            api.publish(json!({"merchantId": "bystander"})).await;
            waits.push(sent.elapsed());
        }
    };
    let reply = tokio::select! { reply = work => reply, () = publishing => panic!("{name} never answered") };
    println!(
        "{name}: {:?}; {} publishes meanwhile, the slowest {:?}",
        start.elapsed(),
        waits.len(),
        waits.iter().max()
    );
    (reply.expect(202), waits.len())
}

/// `RECOVERY_SIZE=100000` is the full size; `--nocapture` shows the figures.
#[apply(on_both_databases)]
async fn a_large_replay_and_retry_use_bounded_memory_and_let_publishing_go_on(site: Site) {
    let size = std::env::var("RECOVERY_SIZE").map_or(4000, |size| size.parse().unwrap());
    let (mut server, receiver) = (site.payhook("api").start().await, Receiver::answering(500));
    let api = server.api.clone();
    api.publish_all(vec![json!({"data": {"padding": "x".repeat(1000)}}); size]).await;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let mut sql = site.sql().await;

    for (action, counted, status) in [("replay", "replayed", 500), ("retry", "retried", 200)] {
        // Anew, so that its peak memory is this action's.
        server.restart().await;
        let before = server.peak_memory_mib();
        let path = format!("webhooks/{}/{action}", webhook.id());
        let work = api.post(&path, json!({"since": "2020-01-01T00:00:00Z"}));
        let (answer, publishes) = while_publishing(&api, action, work).await;
        assert_eq!(answer[counted], size);
        assert!(publishes >= 3, "only {publishes} publishes got through during the {action}");
        println!("{action}: peak memory from {before:?} to {:?} MiB", server.peak_memory_mib());
        assert!(server.peak_memory_mib() <= before.map(|before| before + 64));

        receiver.now_answer(status);
        let mut dispatcher = site.payhook("dispatcher").start().await;
        let limit = PATIENCE + Duration::from_millis(10) * size as u32;
        eventually_within(limit, "the queue to empty", async || sql.count("delivery_queue").await == 0).await;
        dispatcher.stop().await;
    }
    let arrivals = receiver.event_ids();
    assert_eq!((arrivals.len(), arrivals[size..].iter().collect::<HashSet<_>>().len()), (2 * size, size));
}
