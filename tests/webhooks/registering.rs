use crate::support::*;

#[apply(on_both_databases)]
async fn registering_gives_the_defaults_and_shows_the_secret_only_then(site: Site) {
    let server = site.payhook("api").start().await;
    let fields = json!({"merchantId": MERCHANT, "url": "https://shop.example/hook", "events": ["payment.created"]});
    let mut webhook = server.api.post("webhooks", &fields).await.expect(201);
    webhook.assert_has(fields);
    webhook.assert_has(json!({
        "provider": "sbtcpay", "status": "active", "maxConcurrency": 32, "ordered": false, "rateLimit": null,
        "retrySchedule": [60, 120, 240, 480], "timeoutMs": 10_000, "description": null, "filter": null,
    }));
    webhook.id().parse::<uuid::Uuid>().unwrap();
    assert!(webhook.text("createdAt").ends_with('Z'));

    assert_eq!(webhook.as_object_mut().unwrap().remove("warnings"), Some(json!([])));
    let secret = webhook.as_object_mut().unwrap().remove("secret").unwrap();
    assert_eq!(hex::decode(secret.as_str().unwrap()).unwrap().len(), 32);
    assert_eq!(server.api.get(&format!("webhooks/{}", webhook.id())).await.expect(200), webhook);
    assert_eq!(server.api.list("webhooks/merchant/acme").await, [webhook.clone()]);
    assert_eq!(server.api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200)["secret"], secret);
    assert_ne!(server.api.create_webhook(json!({})).await["secret"], secret);
}

#[apply(on_both_databases)]
async fn in_a_change_absent_keeps_and_null_resets(site: Site) {
    let server = site.payhook("api").start().await;
    let plain = server.api.create_webhook(json!({})).await;
    let options = json!({
        "description": "<b>till</b> 收银台", "retrySchedule": [5, 50], "timeoutMs": 1500, "maxConcurrency": 3,
        "rateLimit": 7, "ordered": true, "filter": {"amount": {"gte": 100}}, "status": "paused",
    });
    let webhook = server.api.create_webhook(options.clone()).await;
    let path = format!("webhooks/{}", webhook.id());

    let moved = json!({"url": "https://shop.example/new", "events": ["refund.*"]});
    let mut changed = server.api.change_webhook(&webhook, moved.clone()).await;
    assert_eq!(changed.as_object_mut().unwrap().remove("warnings"), Some(json!([])));
    changed.assert_has(merged(options.clone(), moved.clone()));
    assert_eq!(changed["secret"], Value::Null);
    assert_eq!(server.api.get(&path).await.expect(200), changed);

    for name in options.as_object().unwrap().keys() {
        assert_eq!(server.api.change_webhook(&webhook, json!({name: null})).await[name], plain[name], "{name}");
    }
    server.api.change_webhook(&webhook, json!({})).await.assert_has(moved);
    assert_eq!(server.api.get(&format!("{path}/secret")).await.expect(200)["secret"], webhook["secret"]);
    for required in ["url", "events"] {
        server.api.patch(&path, json!({required: null})).await.expect_problem(422, required);
    }
}

#[apply(on_both_databases)]
async fn concurrent_changes_to_different_fields_all_hold(site: Site) {
    let server = site.payhook("api").start().await;
    let webhook = server.api.create_webhook(json!({})).await;
    for round in 1..=5 {
        let changes = ["timeoutMs", "maxConcurrency", "rateLimit"].map(|name| json!({name: 100 + round}));
        let changing = changes.iter().map(|change| server.api.change_webhook(&webhook, change.clone()));
        futures_util::future::join_all(changing).await;
        let stored = server.api.get(&format!("webhooks/{}", webhook.id())).await.expect(200);
        changes.into_iter().for_each(|change| stored.assert_has(change));
    }
}

#[apply(on_both_databases)]
async fn a_change_holds_for_the_next_publish_on_another_node(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    let deliveries = async || second.api.publish(json!({"type": "paid"})).await.items("deliveries").len();
    for _ in 0..5 {
        assert_eq!(deliveries().await, 0);
        let webhook = first.api.create_webhook(json!({"events": ["paid"]})).await;
        assert_eq!(deliveries().await, 1);
        first.api.change_webhook(&webhook, json!({"events": ["refunded"]})).await;
        assert_eq!(deliveries().await, 0);
        first.api.change_webhook(&webhook, json!({"events": ["*"]})).await;
        assert_eq!(deliveries().await, 1);
        first.api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);
    }
}

#[apply(on_both_databases)]
async fn deleting_cancels_what_waits_and_keeps_the_log(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url()})).await;
    let path = format!("webhooks/{}", webhook.id());
    let delivered = api.publish(json!({})).await;
    api.wait_for_delivery(delivered.delivery_id(), "succeeded", 1).await;
    receiver.now_answer(500);
    let retrying = api.publish(json!({})).await;
    api.wait_for_delivery(retrying.delivery_id(), "retrying", 1).await;
    api.change_webhook(&webhook, json!({"status": "paused"})).await;
    site.catch_up().await;
    api.publish_all(vec![json!({}); 1200]).await;

    api.delete(&path).await.expect(204);
    api.get(&path).await.expect_problem(404, "webhook");
    api.delete(&path).await.expect_problem(404, "webhook");
    api.patch(&path, json!({"status": "active"})).await.expect_problem(404, "webhook");
    api.get(&format!("{path}/secret")).await.expect_problem(404, "webhook");
    for action in ["retry", "test", "secret/rotate"] {
        api.post_empty(&format!("{path}/{action}")).await.expect_problem(404, "webhook");
    }
    assert!(api.list("webhooks/merchant/acme").await.is_empty());

    let cancelled = api.wait_for_list(&format!("{path}/deliveries?status=cancelled"), 1201).await;
    assert!(cancelled.iter().all(|delivery| delivery["nextAttemptAt"].is_null()));
    assert_eq!(api.delivery(delivered.delivery_id()).await["status"], "succeeded");
    assert_eq!(api.attempts(retrying.delivery_id()).await[0]["responseStatus"], 500);
    assert_eq!(receiver.count(), 2);
}

#[apply(on_both_databases)]
async fn a_change_with_if_match_holds_only_for_the_webhook_as_it_was_read(site: Site) {
    let server = site.serve().await;
    let path = format!("webhooks/{}", server.api.create_webhook(json!({})).await.id());
    let change = async |tag: &str, description: &str| {
        let request = server.api.json_request("PATCH", &path, json!({"description": description}));
        Reply::to(request.header("if-match", tag)).await
    };
    let read = server.api.get(&path).await;
    let tag = read.header("etag").unwrap();
    let racers = futures_util::future::join_all(["a", "b", "c", "d"].map(|text| change(tag, text))).await;
    assert_eq!(sorted(racers.iter().map(|reply| reply.status)), [200, 412, 412, 412]);
    let winner = racers.iter().find(|reply| reply.status == 200).unwrap();
    assert_eq!(server.api.get(&path).await.json()["description"], winner.json()["description"]);
    change(&format!("W/{}", winner.header("etag").unwrap()), "next").await.expect(200);
    change("*", "any").await.expect(200);
}
