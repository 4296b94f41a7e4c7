//! A check of users' data has a bound on its work, and past that names the cause.

use crate::support::*;

/// Both branches go on to the child, so a naive check of a tree doubles with each level.
fn tree_schema(extra: Value) -> Value {
    let branch = |name: &str| json!({"type": "object", "properties": {"child": {"$ref": "#"}}, "required": [name]});
    merged(json!({"oneOf": [branch("a"), branch("b")]}), extra)
}

fn tree(leaf: Value) -> Value {
    (0..30).fold(leaf, |child, _| json!({"child": child, "a": 1}))
}

#[apply(on_both_databases)]
async fn a_recursive_schema_is_held_to_a_budget(site: Site) {
    let node = site.payhook("api --strict-event-types").start().await;
    let (api, mut sql) = (&node.api, site.sql().await);
    api.put("event-types/tree", json!({"description": "", "schema": tree_schema(json!({}))})).await.expect(200);
    api.put(
        "event-types/closed",
        json!({"description": "", "schema": tree_schema(json!({"unevaluatedProperties": true}))}),
    )
    .await
    .expect(200);
    api.publish(json!({"type": "tree", "data": tree(json!({"b": 1}))})).await;
    for name in ["tree", "closed"] {
        let refused = api.post("events", Api::event(json!({"type": name, "data": tree(json!(7))}))).await;
        refused.expect_problem(422, &format!("the schema of `{name}`"));
    }
    let with_example = json!({"description": "", "schema": tree_schema(json!({})), "example": tree(json!(7))});
    api.put("event-types/tree", with_example).await.expect_problem(422, "`example` breaks");

    let row = format!("('acme', 'tree', '{}')", tree(json!(7)));
    sql.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {row}")).await;
    assert!(api.wait_for_list("outbox/rejected", 1).await[0].text("reason").contains("the schema of `tree`"));
    assert!(node.peak_memory_mib().is_none_or(|peak| peak < 150), "{:?} MiB", node.peak_memory_mib());
}

#[tokio::test]
async fn of_many_unknown_types_in_the_outbox_only_the_first_get_a_hint() {
    let site = Site::sqlite();
    let node = site.payhook("api --strict-event-types").start().await;
    node.api.put("event-types/paid", json!({"description": ""})).await.expect(200);
    let rows = Vec::from_iter((0..100).map(|number| format!("('acme', 'payd{number}', '{{}}')"))).join(", ");
    site.sql().await.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {rows}")).await;
    let rejected = node.api.wait_for_list("outbox/rejected", 100).await;
    assert_eq!(rejected.iter().filter(|row| row.text("reason").contains("the nearest is `paid`")).count(), 3);
}

#[tokio::test]
async fn a_list_that_is_far_too_long_is_refused_without_being_held() {
    let site = Site::sqlite();
    let node = site.payhook("api").start().await;
    node.api.publish(json!({})).await;
    let before = node.peak_memory_mib();
    let (numbers, texts) = (format!("[{}1]", "1,".repeat(3_000_000)), format!(r#"[{}""]"#, r#""","#.repeat(2_000_000)));
    let (event, message) = (r#""merchantId": "acme", "type": "a", "data": {}"#, r#""eventType": "a", "payload": {}"#);
    for (path, body, field) in [
        ("events", format!(r#"{{{event}, "references": {numbers}}}"#), "references"),
        ("events", format!(r#"{{{event}, "channels": {texts}}}"#), "channels"),
        ("events/batch", format!(r#"{{"events": [{{{event}, "references": {numbers}}}]}}"#), "references"),
        ("app/acme/msg", format!(r#"{{{message}, "channels": {texts}}}"#), "channels"),
    ] {
        let refused = node.api.post(path, body).await;
        assert!(
            refused.status == 422 && refused.text.contains(field) && refused.text.contains("at most"),
            "{}",
            refused.text
        );
    }
    // Each body has 6 MB, and its items would take 48 more.
    let grown = node.peak_memory_mib().zip(before).map(|(peak, before)| peak - before);
    assert!(grown.is_none_or(|grown| grown < 45), "{grown:?} MiB");
}
