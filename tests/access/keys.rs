use crate::support::*;

#[apply(on_both_databases)]
async fn a_key_is_shown_once_and_listed_without_its_text(site: Site) {
    let server = site.serve().await;
    let key =
        server.api.post("keys", json!({"role": "manage", "merchantId": MERCHANT, "name": "till"})).await.expect(201);
    key.assert_has(json!({"role": "manage", "merchantId": MERCHANT}));
    server.api.with_key(key.text("key")).get("events").await.expect(200);

    let list = server.api.get("keys").await;
    list.expect(200)["data"][0].assert_has(json!({"id": key["id"], "role": "manage", "name": "till"}));
    assert!(!list.text.contains(key.text("key")) && !list.text.contains(ADMIN_KEY));
}

#[apply(on_both_databases)]
async fn an_imported_key_works_as_a_bearer_token_and_as_a_basic_user_name(site: Site) {
    let server = site.serve().await;
    let held = "sk_live_0123456789abcdef";
    let import = json!({"role": "manage", "merchantId": MERCHANT, "key": held});
    assert_eq!(server.api.post("keys", &import).await.expect(201)["key"], held);

    server.api.with_key(held).get("events").await.expect(200);
    for password in [None, Some(""), Some("ignored")] {
        Reply::to(server.api.without_key().request("GET", "events").basic_auth(held, password)).await.expect(200);
    }
    server.api.post("keys", merged(import, json!({"merchantId": "rival"}))).await.expect_problem(409, "key");
}

#[tokio::test]
async fn a_missing_or_unknown_key_is_a_401_that_says_how_to_send_one() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let missing = server.api.without_key().get("events").await;
    missing.expect_problem(401, "Bearer");
    assert!(missing.header("www-authenticate").is_some());
    let unknown = server.api.with_key("an-unknown-key-0123456789").get("events").await;
    unknown.expect_problem(401, "key");
    assert!(!unknown.text.contains("an-unknown-key"));
}

#[apply(on_both_databases)]
async fn a_revoked_key_is_refused_at_once_on_every_node(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    for _ in 0..5 {
        let key = first.api.post("keys", json!({"role": "publish"})).await.expect(201);
        let publisher = second.api.with_key(key.text("key"));
        publisher.publish(json!({})).await;

        first.api.delete(&format!("keys/{}", key.id())).await.expect(204);
        publisher.post("events", Api::event(json!({}))).await.expect_problem(401, "key");
    }
    assert_eq!(first.api.list("events").await.len(), 5);
}

#[apply(on_both_databases)]
async fn a_merchants_key_implies_its_merchant_and_sees_no_other(site: Site) {
    let server = site.payhook("api").start().await;
    let admin = &server.api;
    let theirs = admin.create_webhook(json!({"merchantId": "rival"})).await;
    admin.publish(json!({"merchantId": "rival", "id": "shared-id", "data": {"whose": "theirs"}})).await;

    let merchant = admin.as_role("manage", Some(MERCHANT)).await;
    let ours = merchant.post("webhooks", json!({"url": "https://shop.example/", "events": ["*"]})).await.expect(201);
    assert_eq!(ours["merchantId"], MERCHANT);
    let publisher = admin.as_role("publish", Some(MERCHANT)).await;
    let event = json!({"id": "shared-id", "type": "paid", "data": {"whose": "ours"}});
    let event = publisher.post("events", event).await.expect(202);
    event.items("deliveries")[0].assert_has(json!({"webhookId": ours["id"]}));

    assert_eq!(ids(&merchant.list("deliveries").await), [event.delivery_id()]);
    assert_eq!(merchant.list("events").await.len(), 1);
    assert_eq!(merchant.get("events/shared-id").await.expect(200)["data"]["whose"], "ours");
    merchant.get(&format!("webhooks/{}", theirs.id())).await.expect_problem(404, "webhook");
    for path in ["events?merchantId=rival", "deliveries?merchantId=rival", "webhooks/merchant/rival"] {
        merchant.get(path).await.expect_problem(403, "merchant");
    }
    merchant.try_create_webhook(json!({"merchantId": "rival"})).await.expect_problem(403, "merchant");
    let foreign = Api::event(json!({"merchantId": "rival"}));
    publisher.post("events", &foreign).await.expect_problem(403, "merchant");
    publisher.post("events/batch", json!({"events": [Api::event(json!({})), foreign]})).await.expect_problem(403, "1");
    assert_eq!(admin.list("events").await.len(), 2);
}

#[apply(on_both_databases)]
async fn a_read_key_with_no_merchant_reads_every_log(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.publish_all([json!({}), json!({"merchantId": "rival"})]).await;
    let auditor = server.api.as_role("read", None).await;
    assert_eq!(auditor.list("events").await.len(), 2);
    assert_eq!(auditor.list("events?merchantId=rival").await.len(), 1);
}

#[apply(on_both_databases)]
async fn a_merchant_exists_from_its_first_use(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.create_webhook(json!({"merchantId": "by-webhook"})).await;
    server.api.publish(json!({"merchantId": "by-event"})).await;
    server.api.as_role("read", Some("by-key")).await;
    assert_eq!(sorted(ids(&server.api.list("merchants?limit=2").await)), ["by-event", "by-key", "by-webhook"]);
}

#[apply(on_both_databases)]
async fn a_merchant_id_is_any_text_and_is_compared_exactly(site: Site) {
    let server = site.payhook("api").start().await;
    let longest = "я".repeat(128);
    let merchants = ["shop", "Shop", "sh_p", "sh%", "a/b c+d?", "商店", "'; DROP TABLE events; --", &longest];
    for merchant in merchants {
        server.api.create_webhook(json!({"merchantId": merchant})).await;
    }
    for merchant in merchants {
        let event = server.api.publish(json!({"merchantId": merchant})).await;
        let escaped: String = merchant.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let webhooks = server.api.list(&format!("webhooks/merchant/{escaped}")).await;
        assert_eq!(ids(&webhooks), [event["deliveries"][0].text("webhookId")], "{merchant}");
        assert_eq!(ids(&server.api.list(&format!("deliveries?merchantId={escaped}")).await), [event.delivery_id()]);
    }
}
