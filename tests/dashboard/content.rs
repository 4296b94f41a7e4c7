//! What pages and exports say.

use super::*;

#[apply(on_both_databases)]
async fn the_export_has_every_page_and_no_formula(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::scripted(|_| Answer::status(200).body("=1+1")));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    server.api.publish_all((0..450).map(|n| json!({"id": format!("@{n}"), "references": ["order-1"]}))).await;
    server.api.publish(json!({"type": "refund.created"})).await;
    server.api.wait_for_list("deliveries?status=succeeded", 451).await;

    let visitor = Visitor::as_role(&server.api, "read", Some(MERCHANT)).await;
    let csv = visitor.read("/deliveries.csv?eventType=payment.succeeded").await;
    let rows: Vec<Vec<&str>> = csv.lines().skip(1).map(|line| line.split(',').collect()).collect();
    assert_eq!(sorted(rows.iter().map(|row| row[3].to_owned())), sorted((0..450).map(|n| format!("\"'@{n}\""))));
    assert!(rows.iter().all(|row| row[14] == "\"'=1+1\"" && row[17] == "\"order-1\""));
    visitor.get("/deliveries.csv?status=lost").await.expect(422);
}

#[apply(on_both_databases)]
async fn a_body_that_would_now_be_built_otherwise_is_not_shown(mut site: Site) {
    let provider = |field: &str| format!("extends = \"sbtcpay\"\nbody = '{{\"{field}\": ${{data}}}}'\n");
    site.write("providers/own.toml", provider("first_form"));
    let (mut server, receiver) = (site.set("providers-dir", "providers").serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url(), "provider": "own"})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    let (visitor, page) =
        (Visitor::with_key(&server.api, ADMIN_KEY).await, format!("/deliveries/{}", event.delivery_id()));
    assert!(visitor.read(&page).await.contains("first_form"));

    site.write("providers/own.toml", provider("second_form"));
    server.restart().await;
    assert!(visitor.read(&page).await.contains("first_form"));
    // As for an attempt from before the files were kept.
    site.sql().await.execute("DELETE FROM payhook_provider_files").await;
    let shown = visitor.read(&page).await;
    assert!(shown.contains("cannot be shown as they were sent") && !shown.contains("second_form"), "{shown}");
    assert!(shown.contains(receiver.requests()[0].header("x-sbtcpay-signature").unwrap()));
}

#[apply(on_both_databases)]
async fn saving_a_form_unchanged_changes_nothing(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let fields = json!({
        "url": receiver.url().replace("//", "//user:hunter2@"), "headers": {"X-Token": "t0ken"}, "ordered": true,
        "retrySchedule": [5, 90, 7200], "filter": {"amount": {"gte": 1}}, "rateLimit": 7, "description": "a\nb",
    });
    let webhook = server.api.create_webhook(fields).await;
    let path = format!("webhooks/{}", webhook.id());
    let before = server.api.get(&path).await.expect(200);
    let visitor = Visitor::with_key(&server.api, ADMIN_KEY).await;
    let shown = visitor.read(&format!("/{path}/edit")).await;
    assert!(!shown.contains("hunter2") && !shown.contains("t0ken") && shown.contains("5s, 1m 30s, 2h"), "{shown}");

    let mut form = vec![
        ("url", before.text("url")),
        ("events", "*"),
        ("description", "a\r\nb"),
        ("retrySchedule", "5s, 1m 30s, 2h"),
        ("rateLimit", "7"),
        ("ordered", "on"),
        ("headers", "X-Token: ********"),
        ("filter", r#"{"amount": {"gte": 1}}"#),
    ];
    visitor.post(&format!("/{path}/edit"), &form).await.expect(303);
    assert_eq!(server.api.get(&path).await.expect(200), before);
    server.api.publish(json!({})).await;
    let request = &receiver.wait_for(1).await[0];
    assert_eq!(request.header("x-token"), Some("t0ken"));
    assert_eq!(request.header("authorization"), Some("Basic dXNlcjpodW50ZXIy"));

    form.push(("timeoutMs", "1,000"));
    let refused = visitor.post(&format!("/{path}/edit"), &form).await;
    assert!(refused.status == 422 && refused.text.contains(r#"value="1,000""#), "{}", refused.text);
}
