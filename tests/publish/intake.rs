use futures_util::future::join_all;

use crate::support::*;

#[apply(on_both_databases)]
async fn an_event_gets_one_delivery_for_each_webhook_that_wants_it(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let exact = api.create_webhook(json!({"events": ["payment.created", "payment.succeeded"]})).await;
    let twice = api.create_webhook(json!({"events": ["*", "payment.*"]})).await;
    api.create_webhook(json!({"events": ["payment.failed"]})).await;
    api.create_webhook(json!({"merchantId": "rival"})).await;

    let event = api.publish(json!({})).await;
    event.assert_has(json!({"merchantId": MERCHANT, "type": "payment.succeeded"}));
    event.id().parse::<uuid::Uuid>().unwrap();
    let webhooks = event.items("deliveries").iter().map(|delivery| delivery.text("webhookId"));
    assert_eq!(sorted(webhooks), sorted([exact.id(), twice.id()]));
    for delivery in event.items("deliveries") {
        api.delivery(delivery.id()).await.assert_has(json!({
            "webhookId": delivery["webhookId"], "eventId": event["id"], "eventType": "payment.succeeded",
            "status": "pending", "attempts": 0, "createdAt": event["createdAt"], "lastAttemptAt": null,
        }));
    }
    assert_eq!(api.publish(json!({"merchantId": "nobody"})).await["deliveries"], json!([]));
}

#[apply(on_both_databases)]
async fn data_keeps_its_key_order_and_digits(site: Site) {
    let server = site.payhook("api").start().await;
    let data = r#"{"z":1.10,"10":5.0,"a":{"tiny":0.00000001,"huge":12345678901234567890123},"nul":"a\u0000b"}"#;
    let event = format!(r#"{{"merchantId":"acme","id":"e1","type":"paid","livemode":false,"data":{data}}}"#);
    server.api.post("events", event).await.expect(202);
    for path in ["events/e1?merchantId=acme", "events?merchantId=acme"] {
        let stored = server.api.get(path).await.text;
        assert!(stored.contains(data) && stored.contains(r#""livemode":false"#), "{stored}");
    }
    server.api.get("events/e2?merchantId=acme").await.expect_problem(404, "event");
}

#[apply(on_both_databases)]
async fn an_accepted_event_outlives_a_kill(site: Site) {
    let (mut server, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    server.kill();
    let _dispatcher = site.payhook("dispatcher").start().await;
    assert_eq!(receiver.wait_for(1).await[0].event_id(), event.id());
}

#[apply(on_both_databases)]
async fn the_same_event_again_gets_the_first_answer(site: Site) {
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = server.api.clone();
    api.create_webhook(json!({"url": receiver.url()})).await;
    let event = Api::event(json!({"id": "order-17"}));
    let first = api.post("events", &event).await.expect(202);
    assert_eq!(api.post("events", &event).await.expect(200), first);

    api.wait_for_delivery(first.delivery_id(), "succeeded", 1).await;
    let later = api.create_webhook(json!({"url": receiver.url()})).await;
    api.post(&format!("webhooks/{}/replay", later.id()), json!({"since": first["createdAt"]})).await.expect(202);
    server.restart().await;
    assert_eq!(api.post("events", format!("{event:#}")).await.expect(200), first);
    api.wait_for_list("deliveries?status=succeeded", 2).await;
    assert_eq!((api.list("events").await.len(), receiver.count()), (1, 2));
}

#[apply(on_both_databases)]
async fn an_id_used_for_other_content_is_a_conflict(site: Site) {
    let server = site.payhook("api").start().await;
    let event = Api::event(json!({"id": "order-17"}));
    server.api.post("events", &event).await.expect(202);
    for change in [
        json!({"data": {"amount": 101}}),
        json!({"type": "payment.failed"}),
        json!({"livemode": false}),
        json!({"orderingKey": "k"}),
        json!({"deliverAt": "2100-01-01T00:00:00Z"}),
    ] {
        let field = change.as_object().unwrap().keys().next().unwrap();
        server.api.post("events", merged(event.clone(), change.clone())).await.expect_problem(409, field);
    }
    server.api.post("events", merged(event, json!({"merchantId": "rival"}))).await.expect(202);
    assert_eq!(server.api.get("events/order-17?merchantId=acme").await.expect(200)["data"], json!({"amount": 100}));
}

#[apply(on_both_databases)]
async fn an_id_that_payhook_gave_works_like_a_chosen_one(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    api.create_webhook(json!({})).await;
    let first = api.publish(json!({})).await;
    let again = Api::event(json!({"id": first.id()}));
    assert_eq!(api.post("events", &again).await.expect(200), first);
    api.post("events", merged(again.clone(), json!({"data": {}}))).await.expect_problem(409, "data");
    api.post("events", merged(again, json!({"merchantId": "rival", "data": {"rival": true}}))).await.expect(202);
    for other_spelling in [first.id().to_uppercase(), first.id().replace('-', "")] {
        api.publish(json!({"id": other_spelling})).await;
    }

    for (merchant, data) in [("acme", json!({"amount": 100})), ("rival", json!({"rival": true}))] {
        let event = api.get(&format!("events/{}?merchantId={merchant}", first.id())).await.expect(200);
        assert_eq!((event.id(), &event["data"]), (first.id(), &data));
    }
    api.get(&format!("events/{}?merchantId=third", first.id())).await.expect(404);
    let deliveries = api.list(&format!("deliveries?eventId={}", first.id())).await;
    assert_eq!(ids(&deliveries), [first.delivery_id()]);
    assert_eq!(deliveries[0]["eventId"], first["id"]);
}

#[apply(on_both_databases)]
async fn an_idempotency_key_does_what_an_id_does(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.create_webhook(json!({})).await;
    let send = |key, fields| {
        Reply::to(server.api.json_request("POST", "events", Api::event(fields)).header("idempotency-key", key))
    };
    let first = send("attempt-1", json!({})).await.expect(202);
    assert_eq!(send("attempt-1", json!({})).await.expect(200), first);
    send("attempt-1", json!({"data": {}})).await.expect_problem(409, "Idempotency-Key");
    assert_ne!(send("attempt-2", json!({})).await.expect(202)["id"], first["id"]);
    assert_eq!(server.api.list("deliveries").await.len(), 2);
}

#[apply(on_both_databases)]
async fn racing_copies_of_an_event_store_it_once(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    first.api.create_webhook(json!({})).await;
    for round in 0..10 {
        let event = Api::event(json!({"id": format!("race-{round}")}));
        let replies = join_all([&first, &second].repeat(6).iter().map(|node| node.api.post("events", &event))).await;
        assert_eq!(sorted(replies.iter().map(|reply| reply.status)), [vec![200; 11], vec![202]].concat());
        assert!(replies.iter().all(|reply| reply.json() == replies[0].json()), "{replies:#?}");
    }
    assert_eq!(first.api.list("deliveries").await.len(), 10);
}

#[apply(on_both_databases)]
async fn a_conflict_does_not_fail_the_events_committed_beside_it(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.publish(json!({"id": "taken"})).await;
    let fields = |n| if n % 3 == 0 { json!({"id": "taken", "data": {"n": n}}) } else { json!({}) };
    let replies = join_all((0..60).map(|n| server.api.post("events", Api::event(fields(n))))).await;
    assert_eq!(replies.iter().map(|reply| reply.status).collect::<Vec<_>>(), [409, 202, 202].repeat(20));
    assert_eq!(server.api.list("events").await.len(), 41);
}

#[apply(on_both_databases)]
async fn a_batch_is_answered_in_the_order_sent(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let known = server.api.publish(json!({"id": "m"})).await;
    let batch = [json!({"id": "z"}), json!({"id": "m"}), json!({"id": "a", "merchantId": "rival"}), json!({"id": "b"})];
    let accepted = server.api.publish_all(batch).await;
    assert_eq!(ids(&accepted), ["z", "m", "a", "b"]);
    assert_eq!((&accepted[1], &accepted[2]["deliveries"]), (&known, &json!([])));
    server.api.wait_for_list("deliveries?status=succeeded", 3).await;
    assert_eq!(sorted(receiver.event_ids()), ["b", "m", "z"]);
}

#[apply(on_both_databases)]
async fn a_batch_with_one_bad_event_names_its_index_and_stores_nothing(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.create_webhook(json!({})).await;
    server.api.publish(json!({"id": "taken"})).await;
    for (bad, status) in [
        (json!({"type": ""}), 422),
        (json!({"data": []}), 422),
        (json!({"tpye": "paid"}), 422),
        (json!({"callbackUrl": "https://shop.example/"}), 422),
        (json!({"id": "taken", "data": {}}), 409),
        (json!({"id": "new", "data": {}}), 409),
    ] {
        let events = [json!({"id": "new"}), json!({}), bad, json!({})].map(Api::event);
        server.api.post("events/batch", json!({"events": events})).await.expect_problem(status, "events[2]");
    }
    assert_eq!((server.api.list("events").await.len(), server.api.list("deliveries").await.len()), (1, 1));
}

#[apply(on_both_databases)]
async fn an_event_twice_in_one_batch_is_stored_once(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.create_webhook(json!({})).await;
    let accepted = server.api.publish_all([json!({"id": "twin"}), json!({"id": "twin"})]).await;
    assert_eq!(accepted[0], accepted[1]);
    assert_eq!(server.api.list("deliveries").await.len(), 1);
}

#[apply(on_both_databases)]
async fn batches_that_share_ids_in_opposite_orders_both_succeed(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    for merchant in ["m0", "m1"] {
        first.api.create_webhook(json!({"merchantId": merchant})).await;
    }
    for round in 0..5 {
        let events = (0..200).map(|n| json!({"merchantId": format!("m{}", n % 2), "id": format!("{round}-{n}")}));
        let (forwards, mut backwards) =
            tokio::join!(first.api.publish_all(events.clone()), second.api.publish_all(events.rev()));
        backwards.reverse();
        assert_eq!(forwards, backwards);
    }
    assert_eq!(site.sql().await.count("delivery_queue").await, 1000);
}
