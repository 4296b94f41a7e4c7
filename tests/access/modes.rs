use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_webhook_takes_the_events_of_its_mode_and_a_test_event_says_so(site: Site) {
    let server = site.serve().await;
    let api = &server.api;
    let receivers = [(); 3].map(|()| Receiver::answering(200));
    let mut webhooks = Vec::new();
    for (receiver, mode) in receivers.iter().zip([json!("live"), json!("test"), Value::Null]) {
        webhooks.push(api.create_webhook(json!({"url": receiver.url(), "mode": mode, "provider": "github"})).await);
    }
    assert_eq!(webhooks[2]["mode"], "both");
    api.publish_all([json!({"id": "real"}), json!({"id": "play", "livemode": false})]).await;
    api.wait_for_list("deliveries?status=succeeded", 4).await;
    let arrived = receivers.each_ref().map(|receiver| sorted(receiver.event_ids()).join(" "));
    assert_eq!(arrived, ["real", "play", "play real"]);
    act(api, &webhooks[0], "test?wait=true", json!({})).await.expect(200).assert_has(json!({"livemode": false}));
    for request in receivers.iter().flat_map(Receiver::requests) {
        assert_eq!(request.header("webhook-livemode"), (request.event_id() != "real").then_some("false"));
    }
    for scope in ["", "&merchantId=acme", "&eventType=payment.succeeded", "&status=succeeded"] {
        let live = api.list(&format!("deliveries?livemode=true{scope}")).await;
        assert!(live.len() == 2 && live.iter().all(|delivery| delivery["eventId"] == "real"), "{scope}");
        let test = api.list(&format!("deliveries?livemode=false{scope}")).await;
        assert!(test.len() >= 2 && test.iter().all(|delivery| delivery["livemode"] == false), "{scope}");
    }
    for scope in ["", "&merchantId=acme", "&type=payment.succeeded", "&merchantId=acme&type=payment.succeeded"] {
        assert_eq!(ids(&api.list(&format!("events?livemode=true{scope}")).await), ["real"], "{scope}");
        assert_eq!(ids(&api.list(&format!("events?livemode=false{scope}")).await).last().unwrap(), "play", "{scope}");
    }
    let late = api.create_webhook(json!({"mode": "live", "status": "paused"})).await;
    assert_eq!(act(api, &late, "replay", json!({"since": LONG_AGO})).await.expect(202)["replayed"], 1);
    api.try_create_webhook(json!({"headers": {"Webhook-Livemode": "true"}})).await.expect_problem(422, "test events");
}

#[tokio::test]
async fn the_default_mode_is_a_setting_and_a_key_gives_its_own() {
    let site = Site::sqlite();
    let server = site.payhook("api --default-mode live").start().await;
    let api = &server.api;
    assert_eq!(api.create_webhook(json!({})).await["mode"], "live");
    let key = site.payhook("keys create --role admin --mode test").run().await.succeeded();
    let tester = api.with_key(key.trim());
    assert_eq!(tester.create_webhook(json!({})).await["mode"], "test");
    assert_eq!(
        tester.get(&format!("events/{}", tester.publish(json!({})).await.id())).await.expect(200)["livemode"],
        false
    );
    assert_eq!(tester.post("keys", json!({"role": "read"})).await.expect(201)["mode"], "test");
    let form = Visitor::with_key(api, ADMIN_KEY).await.read("/webhooks/new").await;
    assert!(form.contains(r#"<option value="live" selected>"#));
}

#[apply(on_both_databases)]
async fn a_test_key_reaches_nothing_live_by_any_route_or_page(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let fields = |mode, path: &str| json!({"url": receiver.url() + path, "mode": mode, "provider": "qbitpay"});
    let live = api.create_webhook(fields("live", "/real-path")).await;
    let both = api.create_webhook(fields("both", "?key=real-token")).await;
    let test = api.create_webhook(fields("test", "")).await;
    let hook = api.create_webhook(json!({"provider": "qiwi", "events": ["none"]})).await;
    let real = api.publish(json!({"id": "real-event", "data": {"note": "real-data"}})).await;
    let ping = act(api, &live, "test?wait=true", json!({})).await.expect(200);
    let live_key = api.post("keys", json!({"role": "read", "name": "real-key"})).await.expect(201);
    let tester = api.in_mode("test", "admin", None).await;
    let play = tester.publish(json!({"id": "play"})).await;
    api.wait_for_list("deliveries?status=succeeded", 5).await;

    let mut hidden = vec![("GET", "events/real-event".to_owned()), ("DELETE", format!("keys/{}", live_key.id()))];
    for id in ids(real.items("deliveries")).into_iter().chain([ping.id().to_owned()]) {
        hidden.extend(
            [("GET", ""), ("GET", "/attempts"), ("POST", "/cancel")]
                .map(|(method, rest)| (method, format!("deliveries/{id}{rest}"))),
        );
    }
    for id in [live.id(), both.id(), hook.id()] {
        let routes = [
            ("GET", ""),
            ("PATCH", ""),
            ("DELETE", ""),
            ("GET", "/secret"),
            ("GET", "/deliveries"),
            ("POST", "/retry"),
            ("POST", "/test"),
            ("POST", "/secret/rotate"),
        ];
        hidden.extend(routes.map(|(method, rest)| (method, format!("webhooks/{id}{rest}"))));
        hidden.extend([
            ("GET", format!("stats?webhookId={id}")),
            ("GET", format!("/payment-notifier/v1/hooks/{id}/key")),
        ]);
    }
    hidden.push(("GET", "/payment-notifier/v1/hooks/active?merchantId=acme".to_owned()));
    for (method, path) in hidden {
        assert_eq!(Reply::to(tester.json_request(method, &path, "{}")).await.status, 404, "{method} {path}");
    }
    for refused in [
        tester.post("events", Api::event(json!({"livemode": true}))).await,
        tester.try_create_webhook(json!({"mode": "both"})).await,
        tester.patch(&format!("webhooks/{}", test.id()), json!({"mode": "live"})).await,
        tester.post("keys", json!({"role": "read", "mode": "live"})).await,
        tester.post("portal-links", json!({"merchantId": MERCHANT, "mode": "both"})).await,
        tester.delete("merchants/acme").await,
        tester.get("/metrics").await,
        tester.get("outbox/rejected").await,
        tester.get("stats?livemode=true").await,
    ] {
        refused.expect_problem(403, "mode");
    }
    let guess = Api::event(json!({"id": "real-event", "type": "guess"}));
    tester.post("events", guess).await.expect_problem(409, "livemode");

    let link = tester.post("portal-links", json!({"merchantId": MERCHANT})).await.expect(201);
    let link = link.text("url").split_once(&api.address()).unwrap().1;
    let visitors =
        [Visitor::with_key(api, tester.key()).await, Visitor::from_sign_in(api, api.without_key().get(link).await)];
    let mut seen = String::new();
    let mut paths = [
        "events",
        "events?livemode=true",
        "deliveries",
        "deliveries?eventId=real-event",
        "keys",
        "webhooks/merchant/acme",
    ]
    .map(String::from)
    .to_vec();
    let mut pages =
        ["", "/webhooks", "/deliveries", "/deliveries.csv", "/events", "/events/play"].map(String::from).to_vec();
    for id in ids(play.items("deliveries")) {
        paths.push(format!("deliveries/{id}/attempts"));
        pages.push(format!("/deliveries/{id}"));
    }
    for path in paths {
        seen += &tester.get(&path).await.expect(200).to_string();
    }
    for visitor in &visitors {
        for page in &pages {
            seen += &visitor.read(page).await;
        }
        assert_eq!(visitor.get(&format!("/webhooks/{}?secret=shown", both.id())).await.status, 404);
    }
    let to_both =
        receiver.requests().into_iter().find(|request| request.event_id() == "play" && request.uri.query().is_some());
    let signature = to_both.unwrap().header("qbitpay-signature").unwrap().to_owned();
    assert!(seen.contains("Test mode.") && seen.contains("play"));
    for leak in ["real-", live.id(), both.text("secret"), &signature] {
        assert!(!seen.contains(leak), "{leak} shows");
    }
    for (caller, path, succeeded) in [
        (&tester, "stats", 3),
        (&tester, "stats?merchantId=acme", 3),
        (api, "stats?livemode=true", 2),
        (api, "stats", 5),
    ] {
        assert_eq!(caller.get(path).await.expect(200)["totals"]["succeeded"], succeeded, "{path}");
    }
}

#[apply(on_both_databases)]
async fn a_live_key_keeps_to_live_data_but_can_test_its_webhook(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let live = server.api.in_mode("live", "admin", None).await;
    let webhook = live.create_webhook(json!({"url": receiver.url()})).await;
    server.api.publish(json!({"id": "play", "livemode": false})).await;
    live.post("events", Api::event(json!({"livemode": false}))).await.expect_problem(403, "livemode");
    live.get("events/play").await.expect(404);
    let ping = act(&live, &webhook, "test", json!({})).await.expect(202);
    live.wait_for_delivery(ping.id(), "succeeded", 1).await;
    live.get(&format!("events/{}", ping.text("eventId"))).await.expect(200);
}

#[apply(on_both_databases)]
async fn switching_a_webhook_to_test_mode_hands_no_live_event_to_a_test_key(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [], "status": "paused"})).await;
    let real = api.publish(json!({})).await;
    assert!(api.change_webhook(&webhook, json!({"mode": "test"})).await["warnings"].to_string().contains("rotate"));
    let tester = api.in_mode("test", "manage", Some(MERCHANT)).await;
    tester.patch(&format!("webhooks/{}", webhook.id()), json!({"status": "active"})).await.expect(404);

    api.change_webhook(&webhook, json!({"status": "active"})).await;
    api.wait_for_delivery(real.delivery_id(), "failed", 1).await;
    assert_eq!(act(&tester, &webhook, "retry", json!({})).await.expect(202)["retried"], 0);
    act(&tester, &webhook, "retry", json!({"deliveryId": real.delivery_id()})).await.expect(404);
    act(api, &webhook, "retry", json!({"deliveryId": real.delivery_id()})).await.expect_problem(409, "mode");
    assert_eq!(tester.get(&format!("stats?webhookId={}", webhook.id())).await.expect(200)["totals"]["attempts"], 0);
}

#[apply(on_both_databases)]
async fn bulk_recovery_leaves_test_events_alone_and_the_pages_mark_test_data(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let ping = act(api, &webhook, "test?wait=true", json!({"type": "payment.succeeded"})).await.expect(200);
    let play = api.publish(json!({"id": "play", "livemode": false})).await;
    api.wait_for_delivery(play.delivery_id(), "failed", 1).await;
    assert_eq!(act(api, &webhook, "retry", json!({})).await.expect(202)["retried"], 1);
    api.wait_for_delivery(play.delivery_id(), "failed", 2).await;
    assert_eq!(api.delivery(ping.id()).await["attempts"], 1);

    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    let of_one = [format!("/deliveries/{}", play.delivery_id()), format!("/webhooks/{}", webhook.id())];
    for page in ["", "/deliveries", "/events", "/events/play", &of_one[0], &of_one[1]] {
        assert!(visitor.read(page).await.contains(r#"<span class="badge test">Test</span>"#), "{page}");
    }
}
