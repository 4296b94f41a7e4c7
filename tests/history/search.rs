//! Finding an event, a delivery or a webhook, telling where an event went, and erasing it.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn an_event_is_found_by_what_a_person_knows(mut site: Site) {
    let server = site.set("reference-paths", "orderId, payment.txnId").payhook("api").start().await;
    let api = &server.api;
    api.create_webhook(json!({"url": "http://127.0.0.1:1/shop-hook"})).await;
    let own = api.publish(json!({"references": ["7/1", " Заказ №5 ", 42]})).await;
    let in_data =
        api.publish(json!({"data": {"orderId": 12345678901234567_u64, "payment": {"txnId": "a%_b"}, "id": "x"}})).await;
    let rows = r#"('acme', 'out', 'paid', '{}', '["7/2"]')"#;
    site.sql()
        .await
        .execute(&format!("INSERT INTO payhook_outbox (merchant_id, id, type, data, refs) VALUES {rows}"))
        .await;
    assert_eq!(api.wait_for_list("events?reference=7/2", 1).await[0].id(), "out");
    // Enough for the newest entries to be dealt out among the buckets.
    api.publish_all(
        (0..4500)
            .map(|n| json!({"merchantId": "other", "references": Vec::from_iter((0..10).map(|k| format!("{n}-{k}")))})),
    )
    .await;
    let mut sql = site.sql().await;
    eventually("the index to be dealt out", async || sql.count("payhook_references WHERE bucket < 256").await > 0)
        .await;

    for (reference, event) in
        [("7/1", &own), ("Заказ №5", &own), ("42", &own), ("12345678901234567", &in_data), ("a%25_b", &in_data)]
    {
        assert_eq!(ids(&api.list(&format!("events?reference={reference}")).await), [event.id()], "{reference}");
        assert_eq!(ids(&api.list(&format!("deliveries?reference={reference}")).await), [event.delivery_id()]);
    }
    for query in ["reference=x", "reference=7", "reference=7/1&merchantId=other", "reference=7/1&type=other"] {
        assert!(api.list(&format!("events?{query}")).await.is_empty(), "{query}");
    }
    assert_eq!(api.list("events?reference=4499-9").await.len(), 1);
    api.post("events", Api::event(json!({"references": vec!["a"; 11]}))).await.expect_problem(422, "references");
    api.post("events", Api::event(json!({"references": [true]}))).await.expect_problem(422, "references[0]");

    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    for (text, place) in
        [("7/1", own.id()), (own.delivery_id(), "/deliveries/"), ("acm", "/merchants"), ("SHOP-hook", "/webhooks?url=")]
    {
        assert!(visitor.get(&format!("/search?q={text}")).await.header("location").unwrap().contains(place), "{text}");
    }
    api.publish(json!({"references": ["acme"]})).await;
    let both = visitor.read("/search?q=acme").await;
    assert!(both.contains("Events with this reference") && both.contains("/dashboard?merchantId=acme"));
    assert!(visitor.read("/search?q=%3Cb%3E").await.contains("Nothing matches"));
}

#[apply(on_both_databases)]
async fn routing_gives_each_reason_as_it_was_at_the_time(site: Site) {
    let server = site.payhook("api").start().await;
    let (api, mut expected) = (&server.api, Vec::new());
    let cases = [
        ("type", json!({"events": ["refund.*"]})),
        ("filter", json!({"filter": {"amount": 1}})),
        ("mode", json!({"mode": "test"})),
        ("disabled", json!({"status": "disabled"})),
    ];
    let taker = api.create_webhook(json!({})).await;
    for (reason, fields) in cases {
        expected.push(json!({"webhookId": api.create_webhook(fields).await.id(), "reason": reason}));
    }
    let event = api.publish(json!({})).await;
    for row in &expected {
        let taking = json!({"events": ["*"], "filter": null, "mode": "both", "status": "active"});
        api.change_webhook(&json!({"id": row["webhookId"]}), taking).await;
    }
    expected.insert(0, json!({"webhookId": taker.id(), "deliveryId": event.delivery_id()}));
    expected.push(json!({"webhookId": api.create_webhook(json!({})).await.id(), "reason": "createdLater"}));
    assert_eq!(api.get(&format!("events/{}/routing", event.id())).await.expect(200), json!({"data": expected}));
    let page = Visitor::with_key(api, ADMIN_KEY).await.read(&format!("/events/{}", event.id())).await;
    assert!(page.contains("did not pass its filter") && page.contains("created after the event"));
}

#[apply(on_both_databases)]
async fn lists_tell_what_fails_and_what_points_at_a_host(mut site: Site) {
    let server = site.set("failing-after-attempts", 1).serve().await;
    let (api, good, bad) = (&server.api, Receiver::answering(200), Receiver::answering(503));
    let labels = json!({"externalId": "w-1", "metadata": {"team": "a"}});
    let healthy = api.create_webhook(merged(labels.clone(), json!({"url": good.url() + "?token=Hidden"}))).await;
    healthy.assert_has(labels.clone());
    api.try_create_webhook(labels.clone()).await.expect_problem(409, "externalId");
    let failing = api
        .create_webhook(merged(labels, json!({"merchantId": "other", "url": bad.url(), "provider": "standard"})))
        .await;
    let (delivered, refused) = (api.publish(json!({})).await, api.publish(json!({"merchantId": "other"})).await);
    api.wait_for_delivery(delivered.delivery_id(), "succeeded", 1).await;
    assert_eq!(ids(&api.wait_for_list("webhooks?failing=true", 1).await), [failing.id()]);
    for query in
        ["failing=false", "provider=sbtcpay&status=active&mode=both", "url=hidden", &format!("url=:{}", good.port())]
    {
        assert_eq!(ids(&api.list(&format!("webhooks?{query}")).await), [healthy.id()], "{query}");
    }
    assert!(api.as_role("support", None).await.list("webhooks?url=hidden").await.is_empty());
    for (query, event) in
        [("errorKind=status", &refused), ("responseStatus=503", &refused), ("responseStatus=200", &delivered)]
    {
        assert_eq!(ids(&api.list(&format!("deliveries?{query}")).await), [event.delivery_id()], "{query}");
    }
    bad.now_answer(200);
    api.post_empty(&format!("webhooks/{}/retry", failing.id())).await.expect(202);
    api.wait_for_list("deliveries?status=succeeded", 2).await;
    assert!(api.list("deliveries?responseStatus=503").await.is_empty());
    assert!(
        api.change_webhook(&healthy, json!({"externalId": "w-1", "metadata": {}})).await.time("updatedAt")
            > healthy.time("updatedAt")
    );
}

#[apply(on_both_databases)]
async fn an_erased_payload_is_gone_and_never_sent_again(site: Site) {
    let (server, echo) =
        (site.serve().await, Receiver::scripted(|request| Answer::status(500).body(request.text().to_owned())));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": echo.url()})).await;
    let event = api.publish(json!({"data": {"orderId": "private-1"}})).await;
    api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    for _ in 0..2 {
        api.delete(&format!("events/{}/data", event.id())).await.expect(204);
    }
    api.get(&format!("events/{}", event.id())).await.expect(200).assert_has(json!({"data": {}, "dataErased": true}));
    api.delivery(event.delivery_id())
        .await
        .assert_has(json!({"status": "cancelled", "responseStatus": 500, "responseBody": null}));
    assert!(api.list("events?reference=private-1").await.is_empty());
    assert_eq!(site.sql().await.count("events WHERE data LIKE '%private%'").await, 0);
    api.post(&format!("webhooks/{}/retry", webhook.id()), json!({"deliveryId": event.delivery_id()}))
        .await
        .expect_problem(409, "erased");
    let late = api.create_webhook(json!({"url": echo.url()})).await;
    assert_eq!(
        api.post(&format!("webhooks/{}/replay", late.id()), json!({"since": LONG_AGO})).await.expect(202)["replayed"],
        0
    );
    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    assert!(visitor.read(&format!("/deliveries/{}", event.delivery_id())).await.contains("has been erased"));
    let other = api.publish(json!({})).await;
    visitor.post(&format!("/events/{}/erase?of=acme", other.id()), &[]).await;
    assert!(visitor.read(&format!("/events/{}", other.id())).await.contains("have been erased"));
}
