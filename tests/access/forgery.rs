//! Only a live publish makes a request that passes for live.

use crate::dashboard::Visitor;
use crate::providers::{is_signed_with, willing_receiver, with_examples};
use crate::support::*;
use crate::webhooks::signing_keys::is_signed_by;

/// Whether the key, and whether its twin, verifies the request.
fn signers(request: &Received, provider: &str, key: &Value) -> [bool; 2] {
    ["publicKey", "testPublicKey"].map(|half| is_signed_by(request, provider, &json!({"publicKey": key[half]})))
}

async fn kids(api: &Api, name: &str) -> Vec<Value> {
    let set = api.without_key().get(&format!("/.well-known/{name}.json")).await.expect(200);
    set.items("keys").iter().map(|key| key["kid"].clone()).collect()
}

#[apply(on_both_databases)]
async fn whatever_is_not_live_is_signed_by_the_keys_twin(mut site: Site) {
    let server = with_examples(&mut site).serve().await;
    let api = &server.api;
    for (name, algorithm) in [("wise", "rsa"), ("plaid", "p256"), ("standard-ed25519", "ed25519")] {
        let (key, receiver) = (
            api.post("signing-keys", json!({"name": name, "algorithm": algorithm})).await.expect(201),
            willing_receiver(),
        );
        let fields = json!({"merchantId": name, "provider": name, "url": receiver.url(), "timeoutMs": 60_000});
        let (webhook, merchant) = (api.create_webhook(fields).await, api.as_role("manage", Some(name)).await);
        api.publish(json!({"merchantId": name})).await;
        receiver.wait_for(1).await;
        api.publish(json!({"merchantId": name, "livemode": false})).await;
        act(&merchant, &webhook, "test?wait=true", json!({"data": {"amount": 100}})).await.expect(200);
        let found = Vec::from_iter(receiver.wait_for(3).await.iter().map(|request| signers(request, name, &key)));
        assert_eq!(found, [[true, false], [false, true], [false, true]], "{name}");
    }
    let (live, test) = (kids(api, "jwks").await, kids(api, "jwks-test").await);
    assert!((live.len(), test.len()) == (3, 3) && test.iter().all(|kid| !live.contains(kid)));
    assert!(site.payhook("doctor").run().await.stdout.contains("/.well-known/jwks-test.json"));
}

#[apply(on_both_databases)]
async fn a_key_from_before_twins_gets_one_that_every_node_shares(mut site: Site) {
    let mut node = with_examples(&mut site).payhook("api").start().await;
    node.api.post("signing-keys", json!({"name": "plaid", "algorithm": "p256"})).await.expect(201);
    node.stop().await;
    site.sql().await.execute("UPDATE payhook_signing_keys SET test_private_key = NULL").await;
    let (cluster, receiver) = (site.cluster().await, willing_receiver());
    let webhook = cluster.api.create_webhook(json!({"provider": "plaid", "url": receiver.url()})).await;
    let (_, keys) = tokio::join!(act(&cluster.api, &webhook, "test", json!({})), cluster.api.list("signing-keys"));
    assert_eq!(signers(&receiver.wait_for(1).await[0], "plaid", &keys[0]), [false, true]);
}

#[tokio::test]
async fn an_imported_twin_may_be_no_live_key() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let [live, test] = [(); 2].map(|()| rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
    let (pem, test_pem) = (live.serialize_pem(), test.serialize_pem());
    let import =
        async |fields| node.api.post("signing-keys", merged(json!({"name": "own", "algorithm": "p256"}), fields)).await;
    import(json!({"privateKey": pem, "testPrivateKey": pem}))
        .await
        .expect_problem(422, "`testPrivateKey` also signs live");
    import(json!({"testPrivateKey": "none"})).await.expect_problem(422, "`testPrivateKey` must be");
    let key = import(json!({"privateKey": pem, "testPrivateKey": test_pem})).await.expect(201);
    key.assert_has(json!({"publicKey": live.public_key_pem(), "testPublicKey": test.public_key_pem()}));
    import(json!({"name": "other", "testPrivateKey": pem})).await.expect_problem(422, "also signs live");
    node.api
        .post("signing-keys/own/rotate", json!({"privateKey": test_pem}))
        .await
        .expect_problem(422, "also signs test");
    let rotated = node.api.post("signing-keys/own/rotate", json!({"testPrivateKey": test_pem})).await.expect(200);
    assert_eq!(rotated["testPublicKey"], key["testPublicKey"]);
}

#[apply(on_both_databases)]
async fn support_chooses_a_tests_data_only_where_the_signed_text_says_test(site: Site) {
    let (server, receiver) = (site.serve().await, willing_receiver());
    let (api, support) = (&server.api, server.api.as_role("support", None).await);
    let (visitor, payment) = (Visitor::as_role(api, "support", None).await, crate::providers::payment());
    api.put("event-types/paid", json!({"description": "", "example": {"amount": 1.10}})).await.expect(200);
    // QIWI's body says `test`, but its signature leaves that out.
    for (provider, is_marked) in
        [("cpay", false), ("sbtcpay", false), ("standard", false), ("qiwi", false), ("qbitpay", true)]
    {
        let webhook = api.create_webhook(json!({"provider": provider, "url": receiver.url(), "mode": "live"})).await;
        let (page, text) = (format!("/webhooks/{}", webhook.id()), payment.to_string());
        let by_api = act(&support, &webhook, "test", json!({"data": payment})).await;
        let by_page = visitor.post(&page, &[("do", "test"), ("data", &text)]).await;
        assert_eq!((by_api.status, by_page.status), if is_marked { (202, 303) } else { (403, 403) }, "{provider}");
        assert_eq!(visitor.read(&page).await.contains(r#"name="data""#), is_marked, "{provider}");
        act(&support, &webhook, "test", json!({})).await.expect(202);
        act(&support, &webhook, "test", json!({"type": "paid", "data": {"amount": 1.10}})).await.expect(202);
        act(api, &webhook, "test", json!({"data": payment})).await.expect(202);
    }
}

#[apply(on_both_databases)]
async fn a_test_events_callback_url_gets_no_live_signature(site: Site) {
    let (server, shop, own) = (site.serve().await, willing_receiver(), willing_receiver());
    let (api, tester) = (&server.api, server.api.in_mode("test", "publish", None).await);
    let event = Api::event(json!({"callbackUrl": own.url()}));
    api.create_webhook(json!({"provider": "cpay", "url": shop.url()})).await;
    tester.post("events", &event).await.expect_problem(422, "mode test");

    let test = api.create_webhook(json!({"provider": "cpay", "url": shop.url(), "mode": "test"})).await;
    tester.post("events", &event).await.expect(202);
    api.wait_for_list("deliveries?status=succeeded", 2).await;
    assert!(own.count() == 1 && is_signed_with(&own.requests()[0], "cpay", test.text("secret")));

    api.change_webhook(&test, json!({"status": "paused"})).await;
    tester.post("events", &event).await.expect(202);
    api.change_webhook(&test, json!({"status": "active", "mode": "both"})).await;
    api.wait_for_list("deliveries?status=succeeded", 4).await;
    assert_eq!((own.count(), shop.count()), (1, 3), "the secret has become a live one meanwhile");
}
