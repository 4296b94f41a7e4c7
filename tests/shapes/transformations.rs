use super::{data_of, handler, save_version, wait_until_held};
use crate::providers::with_examples;
use crate::support::*;

#[apply(on_both_databases)]
async fn it_runs_after_the_version_also_by_svixs_routes_and_only_while_allowed(mut site: Site) {
    let (mut server, receiver) = (site.set("merchant-scripts", true).serve().await, Receiver::answering(200));
    let (api, merchant) = (server.api.clone(), server.api.as_role("manage", Some(MERCHANT)).await);
    save_version(&api, "v1", "return { total: event.data.amount }").await;
    let webhook = merchant.create_webhook(json!({"url": receiver.url(), "apiVersion": "v1"})).await;
    let code = handler(
        "webhook.cancel = webhook.eventType === 'noise'; webhook.payload = { text: `Paid ${webhook.payload.total}` }",
    );
    let route = format!("app/acme/endpoint/{}/transformation", webhook.id());
    merchant.patch(&route, json!({"code": code, "enabled": true})).await.expect(204);
    merchant.get(&route).await.expect(200).assert_has(json!({"code": code, "enabled": true}));
    site.catch_up().await;

    let (noise, paid) = (api.publish(json!({"type": "noise"})).await, api.publish(json!({})).await);
    assert_eq!(api.wait_for_delivery(noise.delivery_id(), "cancelled", 0).await["skippedBy"], "transformation");
    api.wait_for_delivery(paid.delivery_id(), "succeeded", 1).await;
    assert_eq!(data_of(&receiver.request(0)), json!({"text": "Paid 100"}));
    assert_eq!(api.attempts(paid.delivery_id()).await[0]["transformed"], true);

    server.stop().await;
    let server = site.set("merchant-scripts", false).serve().await;
    server.api.try_create_webhook(json!({"transformation": code})).await.expect_problem(422, "--merchant-scripts");
    let error = wait_until_held(&server.api, &server.api.publish(json!({})).await).await;
    assert!(error.contains("--merchant-scripts"), "{error}");
    server.api.change_webhook(&webhook, json!({"transformation": null})).await;
    assert_eq!(data_of(&receiver.wait_for(2).await[1]), json!({"total": 100}));
}

#[apply(on_both_databases)]
async fn whatever_a_script_does_stays_with_its_own_delivery(mut site: Site) {
    let (server, receiver) = (site.set("merchant-scripts", true).serve().await, Receiver::answering(200));
    let api = &server.api;
    let scripts = [
        ("while (true) {}", "ran for"),
        ("while (true) try { /(a+)+$/.test('a'.repeat(99) + 'b') } catch {}", "ran for"),
        ("const all = []; while (true) all.push('x'.repeat(1e6))", "64 MiB"),
        ("(function deep() { deep() })()", "stack"),
        ("webhook.payload = { text: 'x'.repeat(1e5) }", "bytes"),
        ("fetch('/')", "fetch"),
        ("require('fs')", "require"),
        ("setTimeout(() => {}, 1)", "setTimeout"),
        ("webhook.url = '/elsewhere'", "`url`"),
        ("Object.prototype.toJSON = () => 5", "object"),
        ("throw '<b>\\0\\n'", "<b>"),
    ];
    let mut events = Vec::new();
    for (number, (body, _)) in scripts.iter().enumerate() {
        let merchant = json!({"merchantId": format!("m{number}")});
        api.create_webhook(merged(merchant.clone(), json!({"url": receiver.url(), "transformation": handler(body)})))
            .await;
        events.push(api.publish(merchant).await);
    }
    api.create_webhook(json!({"url": receiver.url(), "transformation": handler("webhook.payload.seen = true")})).await;
    for (event, (body, cause)) in events.iter().zip(scripts) {
        api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
        let error = wait_until_held(api, event).await;
        assert!(error.contains(cause), "{body}: {error}");
    }
    let arrived = Vec::from_iter(receiver.requests().iter().map(data_of));
    assert_eq!(arrived, vec![json!({"amount": 100, "seen": true}); scripts.len()]);
}

#[tokio::test]
async fn merchants_with_the_same_script_share_no_state() {
    let (mut site, receiver) = (Site::sqlite(), Receiver::answering(200));
    let server = site.set("merchant-scripts", true).serve().await;
    let script = handler("webhook.payload.last = Math.last ?? null; Math.last = webhook.payload.own");
    for merchant in ["one", "two"] {
        server
            .api
            .create_webhook(json!({"merchantId": merchant, "url": receiver.url(), "transformation": script}))
            .await;
        let event = server.api.publish(json!({"merchantId": merchant, "data": {"own": merchant}})).await;
        server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    }
    assert_eq!(data_of(&receiver.request(1)), json!({"own": "two", "last": null}));
}

#[apply(on_both_databases)]
async fn none_runs_under_a_signature_that_merchants_share(mut site: Site) {
    let server = with_examples(&mut site).set("merchant-scripts", true).payhook("api").start().await;
    let (api, script) = (&server.api, json!({"transformation": handler("")}));
    api.post("signing-keys", json!({"name": "standard-ed25519", "algorithm": "ed25519"})).await.expect(201);
    let shared = json!({"provider": "standard-ed25519"});
    api.try_create_webhook(merged(shared.clone(), script.clone())).await.expect_problem(422, "transformation");
    for (first, then) in [(&shared, &script), (&script, &shared)] {
        let webhook = api.create_webhook(merged(json!({"provider": "standard"}), first.clone())).await;
        api.patch(&format!("webhooks/{}", webhook.id()), then).await.expect_problem(422, "transformation");
    }
}
