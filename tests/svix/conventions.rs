//! What Svix's users rely on beyond the routes.

use super::*;
use crate::dashboard::Visitor;

#[apply(on_both_databases)]
async fn what_either_api_makes_shows_in_the_other(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let endpoint = application(api, "shop.1", &receiver.url()).await;
    let message = send(api, "shop.1", json!({"eventId": "inv.7", "aFieldOfTomorrow": 1, "tags": ["a"]})).await;
    let request = &receiver.wait_for(1).await[0];
    assert_eq!((request.header("svix-id"), request.text()), (Some(message.id()), r#"{"amount":5}"#));
    let webhook = api.get(&format!("webhooks/{}", endpoint.id())).await.expect(200);
    webhook.assert_has(json!({"merchantId": "shop.1", "provider": "svix", "externalId": "main.1", "events": ["*"]}));
    assert_eq!(ids(&api.list("events?reference=inv.7").await), [message.id()]);
    assert_eq!(api.list("audit?action=webhook.created").await[0]["targetId"], endpoint["id"]);
    let page = Visitor::with_key(api, ADMIN_KEY).await.read("/webhooks").await;
    assert!(page.contains(endpoint.id()), "{page}");

    let webhook = api.create_webhook(json!({"url": receiver.url(), "metadata": {"tier": 2}})).await;
    api.publish(json!({"id": "evt_1"})).await;
    let shown = api.get(&format!("app/acme/endpoint/{}", webhook.id())).await.expect(200);
    shown.assert_has(json!({"eventTypes": null, "disabled": false, "metadata": {"tier": "2"}}));
    api.get("app/acme/msg/evt_1").await.expect(200).assert_has(json!({"eventId": "evt_1", "payload": {"amount": 100}}));
    api.get("app/acme/msg/evt_1?with_content=false").await.expect(200).assert_has(json!({"payload": {}}));
    wait_for_items(api, "app/acme/attempt/msg/evt_1", 1).await[0].assert_has(json!({"status": 0, "triggerType": 0}));

    api.patch("app/shop.1", json!({"uid": "renamed"}))
        .await
        .expect(200)
        .assert_has(json!({"id": "shop.1", "uid": "renamed"}));
    assert_eq!(api.get("app/renamed/msg/inv.7").await.expect(200).id(), message.id());
    api.patch("app/acme", json!({"uid": "renamed"})).await.expect(409);
    api.delete("app/renamed").await.expect(204);
    api.post("app/renamed/msg", json!({"eventType": "a", "payload": {}})).await.expect(404);
}

#[apply(on_both_databases)]
async fn a_repeat_is_refused_unless_it_is_the_same_request(site: Site) {
    let server = site.serve().await;
    let api = &server.api;
    application(api, "one", "http://127.0.0.1:1/").await;
    application(api, "two", "http://127.0.0.1:1/").await;
    assert_eq!(api.post("app", json!({"name": "Again", "uid": "one"})).await.expect(409)["code"], "conflict");
    api.post("app?get_if_exists=true", json!({"name": "Again", "uid": "one"}))
        .await
        .expect(200)
        .assert_has(json!({"name": "Shop one"}));
    api.post("app/one/endpoint", json!({"url": "http://127.0.0.1:1/", "uid": "main.1"})).await.expect(409);
    let keyed = async |path: &str, key: &str, body: &Value| {
        Reply::to(api.json_request("POST", path, body).header("idempotency-key", key)).await
    };
    let (named, plain) =
        (json!({"eventType": "a", "payload": {}, "eventId": "e.1"}), json!({"eventType": "a", "payload": {}}));
    for (path, body, status) in [
        ("app/one/msg", &named, 202),
        ("app/one/msg", &plain, 202),
        ("app", &json!({"name": "No uid"}), 201),
        ("app/one/endpoint", &json!({"url": "http://127.0.0.1:1/other"}), 201),
        ("event-type", &json!({"name": "a", "description": "A"}), 201),
    ] {
        let key = format!("{path}{}", body.to_string().len());
        assert_eq!(keyed(path, &key, body).await.expect(status), keyed(path, &key, body).await.expect(status));
    }
    keyed("app/one/msg", "another", &named).await.expect(409);
    api.post("app/one/msg", &named).await.expect(409);
    assert_eq!(api.list("events").await.len(), 2);
    // A receiver that serves both must not take one for a repeat of the other.
    assert_ne!(send(api, "two", named).await.id(), api.get("app/one/msg/e.1").await.expect(200).id());
    send(api, "made", json!({"application": {"name": "Made"}})).await;
    api.get("app/made").await.expect(200).assert_has(json!({"name": "Made", "uid": "made"}));
}

#[tokio::test]
async fn what_cannot_be_honoured_is_refused_in_svixs_words() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let api = &server.api;
    application(api, "one", "http://127.0.0.1:1/").await;
    let message = |fields| merged(json!({"eventType": "a", "payload": {}}), fields);
    for (path, body, field) in [
        ("app", json!({"uid": "x"}), "name"),
        ("app", json!({"name": "x", "uid": "a b"}), "uid"),
        ("app", json!({"name": "x", "throttleRate": 5}), "throttleRate"),
        ("app/one/endpoint", json!({"url": "nowhere"}), "url"),
        ("app/one/endpoint", json!({"url": "http://127.0.0.1:1/", "eventTypes": []}), "eventTypes"),
        ("app/one/endpoint", json!({"url": "http://127.0.0.1:1/", "secret": "whsec_!"}), "secret"),
        ("app/one/msg", message(json!({"transformationsParams": {"rawPayload": "<a/>"}})), "transformationsParams"),
        ("app/one/msg", message(json!({"payload": [1]})), "payload"),
        ("app/one/msg", message(json!({"eventType": 5})), "eventType"),
        ("app/one/msg", message(json!({"channels": ["a b"]})), "channels"),
    ] {
        let error = api.post(path, &body).await.expect(422);
        let cause = &error.items("detail")[0];
        assert!(
            cause["loc"][0] == "body" && cause["loc"][1] == field && cause.text("msg").contains(field),
            "{body}: {error}"
        );
    }
    for (query, field) in
        [("limit=0", "limit"), ("iterator=x", "iterator"), ("tag=a", "tag"), ("before=soon", "before")]
    {
        assert_eq!(
            api.get(&format!("app/one/msg?{query}")).await.expect(422)["detail"][0]["loc"],
            json!(["query", field])
        );
    }
    for path in ["app/none", "app/%00", "app/one/msg/%00", "app/one/endpoint/%00", "event-type/%00"] {
        let error = api.get(path).await.expect(404);
        assert!(error["code"] == "not_found" && error["detail"].is_string(), "{path}: {error}");
    }
}

#[apply(on_both_databases)]
async fn every_list_is_walked_both_ways(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    application(api, "one", &receiver.url()).await;
    let first = send(api, "one", json!({"eventId": "first"})).await;
    for number in 0..6 {
        application(api, &format!("app{number}"), &receiver.url()).await;
        api.post("app/one/endpoint", json!({"url": receiver.url(), "channels": ["all"]})).await.expect(201);
        api.post("event-type", json!({"name": format!("-type{number}"), "description": ""})).await.expect(201);
    }
    api.publish_all((0..230).map(|_| json!({"merchantId": "one"}))).await;
    send(api, "one", json!({"eventId": "last", "channels": ["all"]})).await;
    api.wait_for_list("deliveries?status=succeeded", 238).await;
    for (path, count, limit) in [
        ("app?order=descending", 7, 2),
        ("app?", 7, 2),
        ("event-type?", 6, 2),
        ("app/one/endpoint?", 7, 3),
        ("app/one/msg?", 232, 50),
        ("app/one/msg?event_types=invoice.paid,other", 2, 1),
        ("app/one/endpoint/main.1/msg?status=0", 232, 50),
        ("app/one/attempt/endpoint/main.1?status_code_class=200", 232, 50),
        ("app/one/attempt/msg/last?", 7, 3),
        ("app/one/msg/last/endpoint?", 7, 3),
    ] {
        let page =
            async |iterator: &str| api.get(&format!("{path}&limit={limit}&iterator={iterator}")).await.expect(200);
        let mut pages = vec![page("").await];
        while let Some(last) = pages.last().filter(|page| page["done"] == false) {
            pages.push(page(last.text("iterator")).await);
        }
        let all = pages.iter().flat_map(|page| page.items("data")).map(Value::to_string);
        assert_eq!(
            (all.clone().count(), std::collections::HashSet::<String>::from_iter(all).len()),
            (count, count),
            "{path}"
        );
        for pair in pages.windows(2) {
            assert_eq!(page(pair[1].text("prevIterator")).await["data"], pair[0]["data"], "{path}");
        }
        page(pages[0].text("prevIterator")).await.assert_has(json!({"data": [], "done": true}));
    }
    let newer = api.get(&format!("app/one/msg?limit=250&after={}", first.text("timestamp"))).await.expect(200);
    assert_eq!(newer.items("data").len(), 231);
}

#[apply(on_both_databases)]
async fn a_webhook_with_channels_takes_only_events_in_one_of_them(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let (all, some) = (json!({"url": receiver.url()}), json!({"url": receiver.url(), "channels": ["eu", "us"]}));
    let (_, webhook) = (api.create_webhook(all).await, api.create_webhook(some.clone()).await);
    for (id, channels, takers) in
        [("none", json!(null), 1), ("asia", json!(["asia"]), 1), ("us", json!(["asia", "us"]), 2)]
    {
        assert_eq!(
            api.publish(json!({"id": id, "channels": channels})).await.items("deliveries").len(),
            takers,
            "{id}"
        );
    }
    api.post("events", Api::event(json!({"id": "us", "channels": ["eu"]}))).await.expect_problem(409, "channels");
    let insert =
        "INSERT INTO payhook_outbox (merchant_id, id, type, data, channels) VALUES ('acme', 'eu', 'a', '{}', 'eu')";
    site.sql().await.execute(insert).await;
    api.wait_for_list(&format!("deliveries?status=succeeded&webhookId={}", webhook.id()), 2).await;
    api.change_webhook(&webhook, json!({"channels": null})).await;
    let routing = api.get("events/asia/routing?merchantId=acme").await.text;
    assert!(routing.contains(r#""reason":"channel""#), "{routing}");
    assert_eq!(ids(api.get("app/acme/msg?channel=asia").await.expect(200).items("data")), ["us", "asia"]);
    let late = api.create_webhook(some).await;
    api.post(&format!("webhooks/{}/replay", late.id()), json!({"since": "2020-01-01T00:00:00Z"})).await.expect(202);
    let replayed = api.list(&format!("deliveries?webhookId={}", late.id())).await;
    assert_eq!(Vec::from_iter(replayed.iter().map(|delivery| delivery.text("eventId"))), ["eu", "us"]);
}
