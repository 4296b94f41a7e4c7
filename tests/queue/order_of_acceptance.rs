use crate::dashboard::Visitor;
use crate::support::*;

fn keyed(id: &str) -> Value {
    json!({"id": id, "orderingKey": "k"})
}

#[apply(on_both_databases)]
async fn a_key_arrives_in_the_order_accepted_however_each_came_to_wait(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(500));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": []})).await;
    api.wait_for_delivery(api.publish(keyed("1")).await.delivery_id(), "failed", 1).await;
    for (status, id) in [("disabled", "2"), ("paused", "3")] {
        api.change_webhook(&webhook, json!({"status": status})).await;
        api.publish(keyed(id)).await;
    }
    site.catch_up().await;
    receiver.now_answer(200);
    act(api, &webhook, "replay", json!({"since": LONG_AGO})).await.expect(202);
    act(api, &webhook, "retry", json!({})).await.expect(202);
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    receiver.wait_for(4).await;
    assert_eq!(receiver.event_ids(), ["1", "1", "2", "3"]);
}

#[apply(on_both_databases)]
async fn the_order_holds_when_one_nodes_clock_is_ahead(site: Site) {
    let ahead = site.payhook("api").set("test-clock-file", site.write("ahead", "500")).start().await;
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "ordered": true, "status": "paused"})).await;
    for (node, id) in [&ahead, &server].into_iter().cycle().zip(["1", "2", "3", "4"]) {
        node.api.publish(keyed(id)).await;
    }
    server.api.change_webhook(&webhook, json!({"status": "active"})).await;
    receiver.wait_for(4).await;
    assert_eq!(receiver.event_ids(), ["1", "2", "3", "4"]);
}

#[apply(on_both_databases)]
async fn a_retried_delivery_waits_for_the_one_of_its_key_in_flight(site: Site) {
    let (server, receiver, gate) = (site.serve().await, Receiver::answering(500), Gate::closed());
    let (api, held) = (&server.api, gate.clone());
    let fields = json!({"url": receiver.url(), "ordered": true, "retrySchedule": [], "timeoutMs": 60_000});
    let webhook = api.create_webhook(fields).await;
    api.wait_for_delivery(api.publish(keyed("1")).await.delivery_id(), "failed", 1).await;
    receiver.now_follow(move |_| Answer::status(200).behind(&held));
    api.publish_all(["2", "3"].map(keyed)).await;
    receiver.wait_for(2).await;
    act(api, &webhook, "retry", json!({})).await.expect(202);
    site.catch_up().await;
    gate.open();
    receiver.wait_for(4).await;
    assert_eq!((receiver.event_ids().join(" "), receiver.peak_concurrency()), ("1 2 1 3".to_owned(), 1));
}

#[apply(on_both_databases)]
async fn what_a_later_success_has_overtaken_is_counted_and_can_be_left_out(site: Site) {
    let receiver =
        Receiver::scripted(|request| Answer::status(if request.event_id().contains("paid") { 200 } else { 500 }));
    let server = site.serve().await;
    let api = &server.api;
    api.publish(keyed("missed")).await;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let other = |id, livemode| json!({"id": id, "orderingKey": "other", "livemode": livemode});
    let keyless = ["keyless", "keyless-paid"].map(|id| json!({"id": id}));
    let events = [keyed("declined"), keyed("paid"), keyed("refunded"), other("live", true), other("test-paid", false)];
    api.publish_all(events.into_iter().chain(keyless)).await;
    let settled = async || {
        api.wait_for_list("deliveries?merchantId=acme&status=failed", 4).await;
        api.wait_for_list("deliveries?status=succeeded", 3).await;
    };
    settled().await;

    assert_eq!(
        act(api, &webhook, "retry", json!({"skipOvertaken": true})).await.expect(202),
        json!({"retried": 3, "overtaken": 1})
    );
    settled().await;
    assert_eq!(sorted(&receiver.event_ids()[7..]), ["keyless", "live", "refunded"]);
    assert_eq!(act(api, &webhook, "retry", json!({})).await.expect(202), json!({"retried": 4, "overtaken": 1}));
    let replay = json!({"since": LONG_AGO, "skipOvertaken": true});
    assert_eq!(act(api, &webhook, "replay", replay).await.expect(202), json!({"replayed": 0, "overtaken": 1}));
    settled().await;

    let (visitor, page) = (Visitor::with_key(api, ADMIN_KEY).await, format!("/webhooks/{}", webhook.id()));
    let recover = format!("{page}/recover?since={LONG_AGO}");
    assert!(visitor.read(&recover).await.contains("Recover 3 events"));
    assert!(visitor.read(&format!("{recover}&overtaken=send")).await.contains("Recover 5 events"));
}

#[apply(on_both_databases)]
async fn a_scheduled_event_takes_its_place_when_it_falls_due(mut site: Site) {
    let clock = site.clock();
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    let later = json!({"deliverAt": rfc3339(clock.now() + days(7))});
    api.publish_all([merged(keyed("week-1"), later.clone()), merged(keyed("week-2"), later)]).await;
    api.wait_for_delivery(api.publish(keyed("now")).await.delivery_id(), "succeeded", 1).await;

    api.change_webhook(&webhook, json!({"status": "paused"})).await;
    site.catch_up().await;
    api.publish(keyed("before")).await;
    clock.advance(days(8)).await;
    api.publish(keyed("after")).await;
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    receiver.wait_for(5).await;
    assert_eq!(receiver.event_ids(), ["now", "before", "week-1", "week-2", "after"]);
}

#[apply(on_both_databases)]
async fn a_delivery_that_was_queued_without_its_key_is_put_in_order(site: Site) {
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(500));
    node.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    let events = node.api.publish_all(["1", "2", "3"].map(keyed)).await;
    site.sql().await.execute("UPDATE delivery_queue SET ordering_key = NULL").await;
    let _dispatcher = site.payhook("dispatcher").start().await;
    node.api.wait_for_delivery(events[0].delivery_id(), "retrying", 1).await;
    site.catch_up().await;
    assert_eq!(receiver.event_ids(), ["1"]);
}

#[apply(on_both_databases)]
async fn every_waiting_delivery_says_what_it_waits_for(site: Site) {
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(500));
    let api = &node.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    let events = api.publish_all(["1", "2"].map(keyed)).await;
    assert_eq!(waiting_for(api, &events[0]).await, "operator");
    let _dispatcher = site.payhook("dispatcher").start().await;
    api.wait_for_delivery(events[0].delivery_id(), "retrying", 1).await.assert_has(json!({"waitingFor": "schedule"}));
    assert_eq!(waiting_for(api, &events[1]).await, "order");
    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    assert!(visitor.read("/deliveries").await.contains("Waits for its turn"));
    assert!(visitor.read(&format!("/deliveries/{}", events[1].delivery_id())).await.contains("an earlier event"));
    for status in ["paused", "disabled"] {
        api.change_webhook(&webhook, json!({"status": status})).await;
        assert_eq!(waiting_for(api, &events[1]).await, status);
    }
    api.post_empty(&format!("deliveries/{}/cancel", events[1].delivery_id()))
        .await
        .expect(200)
        .assert_has(json!({"waitingFor": null}));

    api.create_webhook(json!({"url": receiver.url(), "rateLimit": 1})).await;
    let slow = api.publish_all(vec![json!({}); 100]).await.pop().unwrap();
    assert_eq!(waiting_for(api, &slow).await, "rateLimit");
    site.sql().await.execute("UPDATE webhooks SET provider = 'removed'").await;
    assert_eq!(waiting_for(api, &slow).await, "provider");
}
