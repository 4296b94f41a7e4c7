//! The event catalogue, and the types seen so far.

use crate::dashboard::Visitor;
use crate::support::*;

async fn describe(api: &Api) {
    let schema = json!({
        "type": "object", "required": ["amount"], "properties": {"amount": {"$ref": "#/$defs/money"}},
        "$defs": {"money": {"type": "number"}},
    });
    api.put("event-types/payment.succeeded", json!({"description": "Paid <b>", "schema": schema})).await.expect(200);
    api.put("event-types/refund.created", r#"{"description": "Refunded", "example": {"amount": 1.10}}"#)
        .await
        .expect(200);
    api.put("event-types/order.old", json!({"description": "", "archived": true})).await.expect(200);
}

#[apply(on_both_databases)]
async fn a_type_is_kept_as_given_and_a_wrong_one_is_refused(site: Site) {
    let (node, elsewhere) = (site.payhook("api").start().await, Receiver::answering(200));
    let api = &node.api;
    describe(api).await;
    assert_eq!(api.list("event-types?limit=2").await.len(), 3);
    assert!(api.get("event-types/refund.created").await.text.contains(r#""example":{"amount":1.10}"#));
    for (fields, cause) in [
        (json!({"schema": {"$ref": elsewhere.url()}}), "another document"),
        (json!({"schema": {"$ref": "file:///schema.json"}}), "another document"),
        (json!({"schema": {"type": "money"}}), "JSON Schema"),
        (json!({"schema": {"required": ["id"]}, "example": {}}), "`example` breaks the schema"),
        (json!({"example": []}), "`example` must be a JSON object"),
    ] {
        api.put("event-types/t", merged(json!({"description": ""}), fields)).await.expect_problem(422, cause);
    }
    api.put("event-types/t.*", json!({"description": ""})).await.expect_problem(422, "`*`");
    let circular = api.put("event-types/t", json!({"description": "", "schema": {"$ref": "#"}, "example": {}})).await;
    assert!(circular.status < 500 && elsewhere.count() == 0, "{circular:?}");
    api.delete("event-types/order.old").await.expect(204);
    api.get("event-types/order.old").await.expect(404);
    assert_eq!(api.list("audit?targetId=order.old").await[0]["action"], "event_type.deleted");
    api.publish(json!({"type": "unknown", "data": {}})).await;
}

#[apply(on_both_databases)]
async fn strict_refuses_what_the_catalogue_does_not_know_on_every_way_in(mut site: Site) {
    site.set("strict-event-types", true);
    let (one, other) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    let api = &other.api;
    api.post("events", Api::event(json!({}))).await.expect_problem(422, "not in the event catalogue");
    describe(&one.api).await;
    api.publish(json!({})).await;
    for (fields, cause) in [
        (json!({"type": "payment.suceeded"}), "the nearest is `payment.succeeded`"),
        (json!({"type": "order.old"}), "archived"),
        (json!({"data": {"amount": "hush"}}), "data.amount` breaks the schema"),
    ] {
        assert!(
            !api.post("events", Api::event(fields.clone()))
                .await
                .expect_problem(422, cause)
                .to_string()
                .contains("hush")
        );
        let batch = json!({"events": [Api::event(json!({})), Api::event(fields)]});
        api.post("events/batch", batch).await.expect_problem(422, "`events[1].");
    }
    let rows = r#"('acme', 'payment.succeeded', '{}'), ('acme', 'payment.succeeded', '{"amount": 1}')"#;
    site.sql().await.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {rows}")).await;
    assert!(api.wait_for_list("outbox/rejected", 1).await[0].text("reason").contains("breaks the schema"));
    api.wait_for_list("events", 2).await;

    api.try_create_webhook(json!({"events": ["refunds.*"]})).await.expect_problem(422, "the nearest is `refund.*`");
    api.create_webhook(json!({"merchantId": "_operator", "events": ["webhook.failing"]})).await;
    let webhook = api.create_webhook(json!({"events": ["refund.created"]})).await;
    api.delete("event-types/refund.created").await.expect(204);
    api.change_webhook(&webhook, json!({"events": ["refund.created", "payment.*"]})).await;
    api.patch(&format!("webhooks/{}", webhook.id()), json!({"events": ["order.old"]}))
        .await
        .expect_problem(422, "events[0]");
}

#[apply(on_both_databases)]
async fn forms_warnings_and_tests_go_by_the_known_types(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let (api, visitor) = (&server.api, Visitor::as_role(&server.api, "manage", Some(MERCHANT)).await);
    api.publish_all([json!({"type": "invoice.paid"}), json!({"type": "rivals.own", "merchantId": "rival"})]).await;
    let form = visitor.read("/webhooks/new").await;
    assert!(form.contains(r#"name="type:invoice.paid""#) && !form.contains("rivals"), "{form}");
    let typo = api.create_webhook(json!({"events": ["invoice.payd", "invoice"]})).await;
    assert!(typo["warnings"][0].to_string().contains("nearest is `invoice.paid`"), "{typo}");
    assert!(typo["warnings"][1].to_string().contains("nearest is `invoice.*`"), "{typo}");
    assert!(api.create_webhook(json!({})).await["warnings"][0].to_string().contains("same URL"));
    let refunds = api.create_webhook(json!({"url": receiver.url(), "events": ["refund.*"]})).await;
    let page = format!("/webhooks/{}", refunds.id());
    assert!(visitor.read(&page).await.contains(r#"value="refund.test""#));

    describe(api).await;
    let (form, documented) = (visitor.read("/webhooks/new").await, visitor.read("/event-types").await);
    assert!(form.contains(r#"name="type:refund.*""#) && !form.contains("order.old") && !form.contains("invoice"));
    assert!(documented.contains("Paid &#60;b&#62;") && documented.contains("1.10"), "{documented}");
    assert!(visitor.read(&page).await.contains(r#"value="refund.created""#));
    api.post_empty(&format!("webhooks/{}/test?wait=true", refunds.id())).await.expect(200);
    receiver.requests()[0].json().assert_has(json!({"type": "refund.created", "data": {"object": {"amount": 1.1}}}));
}

#[apply(on_both_databases)]
async fn a_prefix_finds_its_types_in_both_logs_on_every_page(site: Site) {
    let node = site.payhook("api").start().await;
    node.api.create_webhook(json!({})).await;
    let types = ["payment.a", "payment.b", "payments.c", "payment.b", "payment.é.d", "payment", "payment.b"];
    let events = node.api.publish_all(types.repeat(3).into_iter().map(|name| json!({"type": name}))).await;
    let wanted: Vec<Value> =
        events.into_iter().rev().filter(|event| event.text("type").starts_with("payment.")).collect();
    assert_eq!(ids(&node.api.list("events?type=payment.*&limit=2").await), ids(&wanted));
    let found = node.api.list("deliveries?merchantId=acme&eventType=payment.*&limit=4").await;
    assert_eq!(ids(&found), Vec::from_iter(wanted.iter().map(|event| event.delivery_id())));
    assert_eq!(node.api.list("deliveries?eventType=refund.*").await.len(), 0);
}
