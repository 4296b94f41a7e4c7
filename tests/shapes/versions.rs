use super::{data_of, save_version, version, wait_until_held};
use crate::providers::is_signed_with;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_pinned_webhook_keeps_the_old_shape_and_money_keeps_its_digits(site: Site) {
    let (server, old, new) = (site.serve().await, Receiver::answering(200), Receiver::answering(200));
    let api = &server.api;
    let script =
        "const { amount, ...rest } = event.data; return { total: amount.value, twice: 2 * rest.count, ...rest }";
    save_version(api, "2020", script).await;
    api.put("merchants/acme", json!({"apiVersion": "2020", "defaultProvider": "standard"})).await.expect(200);
    let pinned = api.create_webhook(json!({"url": old.url()})).await;
    api.create_webhook(json!({"url": new.url(), "apiVersion": null})).await;
    let data = r#"{"amount":{"value":12.50},"count":2,"big":[9007199254740993,9007199254740992],"fee":12.5,"e":1E+3}"#;
    api.post("events", format!(r#"{{"merchantId":"acme","type":"paid","data":{data}}}"#)).await.expect(202);

    let (shaped, plain) = (old.wait_for(1).await.remove(0), new.wait_for(1).await.remove(0));
    let expected =
        r#"{"total":12.50,"twice":4,"count":2,"big":[9007199254740993,9007199254740992],"fee":12.5,"e":1E+3}"#;
    assert!(
        shaped.text().contains(expected) && is_signed_with(&shaped, "standard", pinned.text("secret")),
        "{shaped:?}"
    );
    assert!(plain.text().contains(data), "{plain:?}");

    let delivery =
        api.wait_for_list(&format!("deliveries?webhookId={}&status=succeeded", pinned.id()), 1).await.remove(0);
    api.attempts(delivery.id()).await[0].assert_has(json!({"apiVersion": "2020", "apiVersionRevision": 1}));
    assert_eq!(save_version(api, "2020", "return {}").await["revision"], 2);
    let shown = api.get(&format!("deliveries/{}/attempts/1/request", delivery.id())).await.expect(200);
    assert_eq!(shown["body"], shaped.text());
    api.delete("api-versions/2020").await.expect_problem(409, "acme");
}

#[apply(on_both_databases)]
async fn a_failing_version_holds_in_order_and_uses_no_attempt(site: Site) {
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api.clone();
    save_version(api, "old", "return { name: event.data.customer.name }").await;
    api.create_webhook(json!({"url": receiver.url(), "apiVersion": "old", "ordered": true, "retrySchedule": []})).await;
    let first = api.publish(json!({"id": "first"})).await;
    api.publish(json!({"id": "second", "data": {"customer": {"name": "B"}}})).await;
    api.publish(json!({"id": "skipped", "data": {"customer": {}, "skip": true}})).await;
    let error = wait_until_held(api, &first).await;
    assert!(["`old`", "line 2", "TypeError"].iter().all(|part| error.contains(part)), "{error}");
    eventually("the metric", async || api.get("/metrics").await.text.contains("payhook_deliveries_held_by_versions 1"))
        .await;
    assert!(site.payhook("doctor").run().await.stdout.contains("API version"));
    server.kill();
    server.restart().await;

    save_version(api, "old", "return event.data.skip ? null : { name: event.data.customer?.name ?? 'none' }").await;
    let skipped = api.wait_for_list("deliveries?status=cancelled", 1).await.remove(0);
    skipped.assert_has(json!({"eventId": "skipped", "skippedBy": "apiVersion", "attempts": 0}));
    assert_eq!(
        Vec::from_iter(receiver.requests().iter().map(data_of)),
        [json!({"name": "none"}), json!({"name": "B"})]
    );
    api.wait_for_delivery(first.delivery_id(), "succeeded", 1).await;
}

#[apply(on_both_databases)]
async fn saving_tries_the_examples_and_a_preview_sends_nothing(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    api.put("event-types/paid", json!({"description": "", "example": {"amount": 5}})).await.expect(200);
    for (script, cause) in [
        (version("return event.data.a.b"), "`paid`"),
        (version("return {"), "SyntaxError"),
        (version("return 5"), "an object"),
        (version("return { total: event.data.total * 100 }"), "NaN"),
        (json!({"script": "function other() {}"}), "transform(event)"),
    ] {
        api.put("api-versions/v1", script).await.expect_problem(422, cause);
    }
    api.try_create_webhook(json!({"apiVersion": "v1"})).await.expect_problem(422, "apiVersion");

    save_version(api, "v1", "return { cents: event.data.amount * 100 }").await;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "apiVersion": "v1"})).await;
    let preview = act(api, &webhook, "preview", json!({"type": "paid"})).await.expect(200);
    assert!(preview.text("body").contains(r#"{"cents":500}"#), "{preview}");
    assert!(preview["headers"].text("x-sbtcpay-signature").contains(payhook_shared::mask::MASK), "{preview}");
    site.catch_up().await;
    assert_eq!((receiver.count(), api.list("events").await.len()), (0, 0));
}

#[apply(on_both_databases)]
async fn a_merchant_cannot_choose_a_locked_field_or_read_a_script(site: Site) {
    let server = site.payhook("api").start().await;
    let (api, merchant) = (&server.api, server.api.as_role("manage", Some(MERCHANT)).await);
    save_version(api, "v1", "return event.data").await;
    api.put("merchants/acme", json!({"apiVersion": "v1", "lockedFields": ["apiVersion", "provider"]}))
        .await
        .expect(200);
    let webhook = merchant.create_webhook(json!({})).await;
    assert_eq!(webhook["apiVersion"], "v1");
    for fields in [json!({"apiVersion": null}), json!({"provider": "github"})] {
        assert!(merchant.try_create_webhook(fields.clone()).await.status >= 400, "{fields}");
        assert!(merchant.patch(&format!("webhooks/{}", webhook.id()), &fields).await.status >= 400, "{fields}");
    }
    assert!(merchant.put("merchants/acme", json!({"lockedFields": []})).await.status >= 400);
    assert!(!merchant.get("api-versions").await.text.contains("transform"));
    assert_eq!(api.change_webhook(&webhook, json!({"apiVersion": null})).await["apiVersion"], Value::Null);
}
