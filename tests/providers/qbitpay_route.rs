//! `GET /api/v1/events/test`.

use super::*;

const API_KEY: &str = "T9uTy95uSifOOuTy";

async fn import_key(admin: &Api, key: &str) {
    admin.post("keys", json!({"role": "manage", "merchantId": MERCHANT, "key": key})).await.expect(201);
}

/// With the key as the user name, as on QbitPay's page.
async fn ask(api: &Api, key: &str, query: &str) -> Reply {
    Reply::to(api.without_key().request("GET", &format!("events/test{query}")).basic_auth(key, Some(""))).await
}

#[apply(on_both_databases)]
async fn with_no_webhook_the_presented_key_signs(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let query = format!("?cbUrl={}", receiver.url());
    for (sent, key) in [API_KEY, "another-key-of-the-merchant"].into_iter().enumerate() {
        import_key(&server.api, key).await;
        ask(&server.api, key, "").await.expect_problem(422, "cbUrl");
        let delivery = ask(&server.api, key, &query).await.expect(200);
        server.api.wait_for_delivery(delivery.id(), "failed", 1).await;
        let request = &receiver.requests()[sent];
        request.json().assert_has(json!({"type": "charge.succeeded", "livemode": false, "object": "event"}));
        assert!(is_signed_with(request, "qbitpay", key));
    }

    assert_eq!(server.api.list(&format!("webhooks/merchant/{MERCHANT}")).await, [] as [Value; 0]);
    assert_eq!(server.api.publish(json!({})).await["deliveries"], json!([]));
}

#[apply(on_both_databases)]
async fn the_presented_key_cannot_be_read_back(site: Site) {
    let (server, receiver) = (site.serve().await, willing_receiver());
    import_key(&server.api, API_KEY).await;
    let delivery = ask(&server.api, API_KEY, &format!("?cbUrl={}", receiver.url())).await.expect(200);
    server.api.get(&format!("webhooks/{}/secret", delivery.text("webhookId"))).await.expect(404);
}

#[apply(on_both_databases)]
async fn a_webhook_gives_its_url_and_secret(site: Site) {
    let (server, own, other) = (site.serve().await, willing_receiver(), willing_receiver());
    import_key(&server.api, API_KEY).await;
    let webhook = json!({"provider": "qbitpay-hmac", "url": own.url(), "headers": {"X-Token": "hunter2"}});
    let webhook = server.api.create_webhook(webhook).await;
    ask(&server.api, API_KEY, "").await.expect(200);
    ask(&server.api, API_KEY, &format!("?cbUrl={}", other.url())).await.expect(200);
    for (receiver, token) in [(&own, Some("hunter2")), (&other, None)] {
        let request = &receiver.wait_for(1).await[0];
        assert!(is_signed_with(request, "qbitpay-hmac", webhook.text("secret")));
        assert_eq!(request.header("x-token"), token);
    }
}

#[tokio::test]
async fn cb_url_passes_the_address_guard() {
    let site = Site::sqlite();
    let server = site.payhook("api").without_dev().start().await;
    import_key(&server.api, API_KEY).await;
    ask(&server.api, API_KEY, "?cbUrl=https://127.0.0.1:1/").await.expect_problem(422, "--dev");
}
