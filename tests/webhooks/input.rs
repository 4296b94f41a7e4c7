//! What is accepted means what was typed.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_filters_path_may_name_any_element(site: Site) {
    let node = site.payhook("api").start().await;
    for filter in [json!({"items.*.sku": "A"}), json!({"tags.*": "vip"}), json!({"$.items[1].sku": "A"})] {
        let url = format!("http://127.0.0.1:1/{}", filter.to_string().len());
        node.api.create_webhook(json!({"url": url, "filter": filter})).await.assert_has(json!({"warnings": []}));
    }
    for (sku, tag, taken) in [("A", "vip", 3), ("C", "new", 0)] {
        let data = json!({"items": [{"sku": "B"}, {"sku": sku}], "tags": ["old", tag]});
        assert_eq!(node.api.publish(json!({"data": data})).await.items("deliveries").len(), taken);
    }
}

#[tokio::test]
async fn numbers_times_and_white_space_are_taken_as_libraries_write_them() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let api = &node.api;
    let floats = json!({"timeoutMs": 5000.0, "retrySchedule": [60.0], "maxConcurrency": 4.0, "rateLimit": 1e2});
    let webhook = api.create_webhook(floats).await;
    webhook.assert_has(json!({"timeoutMs": 5000, "retrySchedule": [60], "maxConcurrency": 4, "rateLimit": 100}));
    act(api, &webhook, "secret/rotate", json!({"overlapSeconds": 60.0})).await.expect(200);
    api.post("portal-links", json!({"merchantId": MERCHANT, "expiresInSeconds": 60.0})).await.expect(201);
    let event = api.publish(json!({"deliverAt": "2126-03-04T10:20:30+0530"})).await;
    assert_eq!(api.delivery(event.delivery_id()).await["nextAttemptAt"], "2126-03-04T04:50:30.000Z");

    let data = format!(r#"{{"a": [{}0]}}"#, "\n                    1,".repeat(220_000));
    api.post("events", format!(r#"{{"merchantId": "acme", "type": "t", "data": {data}}}"#)).await.expect(202);
    api.post(&format!("webhooks/{}/test", webhook.id()), format!(r#"{{"data": {data}}}"#)).await.expect(202);
    site.sql()
        .await
        .execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('acme', 't', '{data}')"))
        .await;
    api.wait_for_list("events?type=t", 2).await;
}

#[tokio::test]
async fn what_would_mean_something_else_is_refused_with_its_cause() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let api = &node.api;
    for (fields, cause) in [
        (json!({"url": "https://shop:pa#ss@shop.example/"}), "%23"),
        (json!({"url": "https://shop:12/34@shop.example/"}), "%2F"),
        (json!({"url": "https://shop.example/?key=********"}), "masked"),
        (json!({"secret": "********"}), "masked"),
        (json!({"headers": {"Authorization": "Bearer ********"}}), "masked"),
        (json!({"filter": {"items[-1].sku": "A"}}), "from the end"),
        (json!({"mode": "sandbox"}), "mode"),
    ] {
        api.try_create_webhook(fields).await.expect_problem(422, cause);
    }
    let twice =
        r#"{"merchantId": "m", "url": "https://shop.example/", "events": ["*"], "headers": {"X-A": "1", "X-A": "2"}}"#;
    api.post("webhooks", twice).await.expect_problem(422, "twice");
    api.post("events", Api::event(json!({"callbackUrl": "https://shop:12/34@shop.example/"})))
        .await
        .expect_problem(422, "%2F");
    api.post("keys", json!({"role": "read", "merchantId": "*"})).await.expect_problem(422, "wildcard");
    api.post("keys", json!({"role": "read", "key": "********"})).await.expect_problem(422, "masked");
}

#[tokio::test]
async fn what_is_probably_not_meant_gets_a_warning_in_the_answer_and_the_form() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let api = &node.api;
    for (fields, word) in [
        (json!({"filter": {"livemode": true}}), "`mode`"),
        (json!({"filter": {"data.amount": 1}}), "starts within"),
        (json!({"filter": {"amount.gte": 1}}), "comparison"),
        (json!({"filter": {"status": "pa*"}}), "no wildcard"),
        (json!({"events": ["paid, refunded"]}), "one event type"),
        (json!({"events": ["paid\u{200b}"]}), "invisible"),
        (json!({"url": "https://shop.example/a#b"}), "never sent"),
        (json!({"timeoutMs": 30}), "milliseconds"),
    ] {
        let warnings = api.create_webhook(fields).await["warnings"].to_string();
        assert!(warnings.contains(word), "no {word} in {warnings}");
    }
    assert_eq!(api.publish(json!({"data": {"livemode": true}})).await.items("deliveries").len(), 3);
    let form = [
        ("merchantId", MERCHANT),
        ("url", "https://shop.example/"),
        ("events", "*"),
        ("filter", r#"{"livemode": true}"#),
    ];
    assert!(Visitor::with_key(api, ADMIN_KEY).await.post("/webhooks/new", &form).await.text.contains("“Mode”"));
}

#[tokio::test]
async fn what_is_stored_keeps_loading_and_can_be_sent_back() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    let path = format!("webhooks/{}", node.api.create_webhook(json!({})).await.id());
    site.sql()
        .await
        .execute(r#"UPDATE webhooks SET filter = '{"a*":1}', url = 'https://shop:12/34@shop.example/'"#)
        .await;
    assert_eq!(node.api.publish(json!({"data": {"a*": 1}})).await.items("deliveries").len(), 1);
    let stored = node.api.get(&path).await.expect(200);
    node.api
        .patch(&path, json!({"url": stored["url"], "filter": stored["filter"], "status": "paused"}))
        .await
        .expect(200);
}
