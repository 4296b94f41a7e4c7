//! The six routes under `/payment-notifier/v1/hooks`.

use super::*;

const HOOKS: &str = "/payment-notifier/v1/hooks";

async fn register(merchant: &Api, url: &str, txn_type: &str) -> Reply {
    let url: String = url::form_urlencoded::byte_serialize(url.as_bytes()).collect();
    Reply::to(merchant.request("PUT", &format!("{HOOKS}?hookType=1&param={url}&txnType={txn_type}"))).await
}

#[apply(on_both_databases)]
async fn a_hook_lives_as_on_qiwis_page(site: Site) {
    let (server, receiver) = (site.serve().await, willing_receiver());
    let merchant = server.api.as_role("manage", Some(MERCHANT)).await;
    let hook = register(&merchant, &receiver.url(), "2").await.expect(200);
    let (id, path) = (hook.text("hookId"), format!("{HOOKS}/{}", hook.text("hookId")));
    assert_eq!(
        hook,
        json!({"hookId": id, "hookParameters": {"url": receiver.url()}, "hookType": "WEB", "txnType": "BOTH"})
    );
    assert_eq!(merchant.get(&format!("{HOOKS}/active")).await.expect(200), hook);
    merchant.get(&format!("webhooks/{id}")).await.expect(200).assert_has(json!({"provider": "qiwi", "events": ["*"]}));

    assert_eq!(merchant.get(&format!("{HOOKS}/test")).await.expect(200), json!({"response": "Webhook sent"}));
    receiver.wait_for(1).await[0].json().assert_has(json!({"hookId": id, "test": true, "payment": null}));

    let key = merchant.get(&format!("{path}/key")).await.expect(201);
    server.api.publish(json!({"data": payment()})).await;
    assert!(is_signed_with(&receiver.wait_for(2).await[1], "qiwi", key.text("key")));

    let new_key = merchant.post_empty(&format!("{path}/newkey")).await.expect(201);
    assert_ne!(new_key, key);
    assert_eq!(merchant.get(&format!("{path}/key")).await.expect(201), new_key);
    site.catch_up().await;
    server.api.publish(json!({"data": payment()})).await;
    assert!(is_signed_with(&receiver.wait_for(3).await[2], "qiwi", new_key.text("key")));

    assert_eq!(merchant.delete(&path).await.expect(200), json!({"response": "Hook deleted"}));
    merchant.delete(&path).await.expect(404);
    for route in ["active", "test"] {
        merchant.get(&format!("{HOOKS}/{route}")).await.expect_problem(404, "no QIWI hook");
    }
    register(&merchant, &receiver.url(), "0").await.expect(200);
}

#[apply(on_both_databases)]
async fn txn_type_filters_payments(site: Site) {
    let server = site.payhook("api").start().await;
    for (code, name, deliveries) in [("0", "IN", [1, 0]), ("1", "OUT", [0, 1]), ("2", "BOTH", [1, 1])] {
        let merchant = server.api.as_role("manage", Some(name)).await;
        assert_eq!(register(&merchant, "http://127.0.0.1:1/", code).await.expect(200)["txnType"], name);
        for (direction, expected) in ["IN", "OUT"].into_iter().zip(deliveries) {
            let event = server.api.publish(json!({"merchantId": name, "data": {"type": direction}})).await;
            assert_eq!(event.items("deliveries").len(), expected, "{name} and {direction}");
        }
    }
}

#[apply(on_both_databases)]
async fn a_merchant_gets_one_hook_however_many_ask_at_once(site: Site) {
    let server = site.payhook("api").start().await;
    let merchant = server.api.as_role("manage", Some(MERCHANT)).await;
    server.api.create_webhook(json!({"provider": "cpay"})).await;
    let replies = futures_util::future::join_all((0..8).map(|_| register(&merchant, "http://127.0.0.1:1/", "2"))).await;
    let refused: Vec<_> = replies.iter().filter(|reply| reply.status != 200).collect();
    assert_eq!(refused.len(), 7);
    for reply in refused {
        reply.expect_problem(422, "already has");
    }
}

#[tokio::test]
async fn wrong_requests_are_refused() {
    let site = Site::sqlite();
    let server = site.payhook("api").start().await;
    let merchant = server.api.as_role("manage", Some(MERCHANT)).await;
    let longest = format!("{:a<100}", "http://127.0.0.1:1/");
    register(&merchant, &format!("{longest}a"), "2").await.expect_problem(422, "100");
    register(&merchant, "ftp://127.0.0.1/", "2").await.expect_problem(422, "param");
    register(&merchant, &longest, "3").await.expect_problem(422, "txnType");
    Reply::to(merchant.request("PUT", &format!("{HOOKS}?hookType=2&param=x&txnType=2")))
        .await
        .expect_problem(422, "hookType");
    register(&server.api, &longest, "2").await.expect_problem(422, "merchantId");

    let hook = register(&merchant, &longest, "2").await.expect(200);
    let stranger = server.api.as_role("manage", Some("other")).await;
    let not_qiwi = server.api.create_webhook(json!({})).await;
    for (caller, id) in [(&stranger, hook.text("hookId")), (&merchant, not_qiwi.id())] {
        caller.get(&format!("{HOOKS}/{id}/key")).await.expect(404);
        caller.post_empty(&format!("{HOOKS}/{id}/newkey")).await.expect(404);
        caller.delete(&format!("{HOOKS}/{id}")).await.expect(404);
    }
    let reader = server.api.as_role("read", Some(MERCHANT)).await;
    reader.get(&format!("{HOOKS}/{}/key", hook.text("hookId"))).await.expect(403);
}
