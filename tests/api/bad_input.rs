//! Bad input gets a problem document that names the field, and stores nothing.

use crate::support::*;

/// Sends `valid` with each wrong value in turn, and lists every one that was not a 422 naming its field.
async fn assert_all_refused(api: &Api, method: &str, path: &str, valid: Value, wrong: Value) {
    let mut missed = Vec::new();
    for (field, values) in wrong.as_object().unwrap() {
        for value in values.as_array().unwrap() {
            let reply = Reply::to(api.json_request(method, path, merged(valid.clone(), json!({field: value})))).await;
            let names_it = |part| reply.json()[part].as_str().is_some_and(|text: &str| text.contains(field));
            if reply.status != 422 || !names_it("detail") || !names_it("field") {
                missed.push(format!("{method} {path} {field}: {value} gave {} {}", reply.status, reply.text));
            }
        }
    }
    assert!(missed.is_empty(), "{}", missed.join("\n"));
}

fn wrong_webhook_fields() -> Value {
    json!({
        "url": [null, "", 5, "shop.example/hook", "ftp://shop.example/", "https://", "https://sh op.example/",
            "https://shop.example/\u{0}", "https://shop.example/a\nb"],
        "events": [null, [], "*", [""], [5], ["pay*"], ["*created"], ["a\u{0}"], ["a\nb"]],
        "provider": ["paypal", "", 5],
        "retrySchedule": [60, [-1], [1.5], ["60"], [null], [2_592_001], [1e30]],
        "timeoutMs": [0, -1, 60_001, "1000", 1.5],
        "maxConcurrency": [0, -1, 1e12, 10_000_000_000u64, "4"],
        "rateLimit": [0, -1, 0.5, 10_000_000_000u64],
        "ordered": ["yes", 1],
        "status": ["on", true],
        "description": [5, "a\u{0}"],
        "headers": [[], "a: b", {"X-A": 5}, {"": "x"}, {"X A": "x"}],
        "filter": [[], "amount", {"": 1}, {"a..b": 1}, {"a": {"between": 1}}, {"a": {"exists": "yes"}}, {"a": {"gt": []}}],
        "retrySchedul": [[60]],
    })
}

#[apply(on_both_databases)]
async fn a_wrong_webhook_field_is_named(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let valid = json!({"merchantId": MERCHANT, "url": "https://shop.example/hook", "events": ["*"]});
    let at_creation = json!({"merchantId": [null, "", 5, "a\u{0}", "m".repeat(129)], "secret": ["", 5]});
    assert_all_refused(api, "POST", "webhooks", valid.clone(), merged(wrong_webhook_fields(), at_creation)).await;
    assert_eq!(site.sql().await.count("webhooks").await, 0);

    let path = format!("webhooks/{}", api.post("webhooks", valid).await.expect(201).id());
    let before = api.get(&path).await.expect(200);
    let wrong = merged(wrong_webhook_fields(), json!({"merchantId": ["rival"]}));
    assert_all_refused(api, "PATCH", &path, json!({"description": "changed"}), wrong).await;
    assert_eq!(api.get(&path).await.expect(200), before);
}

#[apply(on_both_databases)]
async fn a_wrong_event_field_is_named(site: Site) {
    let server = site.payhook("api").start().await;
    server.api.create_webhook(json!({})).await;
    let wrong = json!({
        "merchantId": [null, "", 5, "a\u{0}", "m".repeat(129)],
        "type": [null, "", 5, "a\u{0}", "a\r\nb", "t".repeat(5000)],
        "data": [null, [], "{}", 5],
        "id": ["", "a.b", "test", 5, "a\u{0}", "a\r\nb", "i".repeat(5000)],
        "livemode": ["false", 0],
        "orderingKey": [5, "a\u{0}", "k".repeat(5000)],
        "deliverAt": ["tomorrow", 1_700_000_000, "2030-02-30T00:00:00Z"],
        "callbackUrl": ["nowhere", "https://shop.example/no-provider-here-allows-it"],
        "merchant_id": ["acme"],
    });
    assert_all_refused(&server.api, "POST", "events", Api::event(json!({})), wrong).await;
    assert_all_refused(&server.api, "POST", "events/batch", json!({}), json!({"events": [null, {}, [5]]})).await;
    for missing in ["type", "data"] {
        let mut event = Api::event(json!({}));
        event.as_object_mut().unwrap().remove(missing);
        server.api.post("events", event).await.expect_problem(422, missing);
    }
    let mut sql = site.sql().await;
    assert_eq!((sql.count("events").await, sql.count("delivery_queue").await), (0, 0));
}

#[apply(on_both_databases)]
async fn a_wrong_field_of_a_key_or_an_action_is_named(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let wrong = json!({
        "role": [null, "root"], "merchantId": [null, ""], "key": ["short", "a key with\na line break"],
        "name": [5, "a\u{0}"], "scope": ["all"],
    });
    assert_all_refused(api, "POST", "keys", json!({"role": "manage", "merchantId": MERCHANT}), wrong).await;
    api.post("keys", json!({"role": "admin", "merchantId": MERCHANT})).await.expect_problem(422, "merchantId");

    let webhook = api.create_webhook(json!({})).await;
    let range = json!({"since": "2024-01-02T00:00:00Z"});
    for (action, valid, wrong) in [
        ("retry", json!({}), json!({"deliveryId": [5, "nonsense"], "since": ["soon"], "all": [true]})),
        ("retry", range.clone(), json!({"until": ["2024-01-01T00:00:00Z"], "deliveryId": [webhook["id"]]})),
        ("replay", range, json!({"since": [null, 5], "until": ["2024-01-01T00:00:00Z"]})),
        ("test", json!({}), json!({"type": ["", 5], "data": [[]], "url": ["https://shop.example/"]})),
        ("secret/rotate", json!({}), json!({"secret": [""], "overlapSeconds": [-1, 1e18, u64::MAX]})),
    ] {
        assert_all_refused(api, "POST", &format!("webhooks/{}/{action}", webhook.id()), valid, wrong).await;
    }
    assert!(api.list("deliveries").await.is_empty());
}

#[apply(on_both_databases)]
async fn a_body_that_is_not_json_is_a_400(site: Site) {
    let server = site.payhook("api").start().await;
    let event = Api::event(json!({})).to_string();
    for body in ["", "{", "merchantId=acme", "{'a': 1}", &event[..event.len() - 2], &format!("{event} {event}")] {
        server.api.post("events", body).await.expect_problem(400, "JSON");
    }
    let latin1 = b"{\"merchantId\":\"acme\",\"type\":\"paid\",\"data\":{\"name\":\"Ren\xe9\"}}".as_slice();
    Reply::to(server.api.request("POST", "events").body(latin1)).await.expect_problem(400, "UTF-8");
    for body in ["null", "5", r#"["acme", "paid", {}]"#] {
        server.api.post("events", body).await.expect_problem(422, "object");
    }
    let twice = r#"{"merchantId":"acme","merchantId":"rival","type":"paid","data":{}}"#;
    server.api.post("events", twice).await.expect_problem(422, "merchantId");
    assert_eq!(site.sql().await.count("events").await, 0);
}

#[apply(on_both_databases)]
async fn what_does_not_exist_is_a_404_problem(site: Site) {
    let server = site.payhook("api").start().await;
    for id in [&uuid::Uuid::new_v4().to_string(), "nonsense", "%00", "%FF"] {
        for path in ["webhooks/ID", "webhooks/ID/deliveries", "deliveries/ID", "deliveries/ID/attempts"] {
            server.api.get(&path.replace("ID", id)).await.expect_problem(404, "");
        }
        server.api.get(&format!("events/{id}?merchantId=acme")).await.expect_problem(404, "");
        server.api.delete(&format!("keys/{id}")).await.expect_problem(404, "");
    }
    server.api.get("hooks").await.expect_problem(404, "");
    Reply::to(server.api.request("PUT", "events")).await.expect_problem(405, "POST");
}
