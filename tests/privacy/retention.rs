use super::{CARD, run_job, with_card};
use crate::support::*;

#[apply(on_both_databases)]
async fn payloads_go_first_then_records_then_the_audit_log_and_what_is_held_expires(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::scripted(|_| Answer::status(200).body(CARD)));
    site.set("payload-retention-days", 7).set("retention-days", 30).set("audit-retention-days", 90);
    let server = site.set("expire-held-days", 14).serve().await;
    let (api, mut sql) = (&server.api, site.sql().await);
    api.create_webhook(json!({"url": receiver.url()})).await;
    api.create_webhook(json!({"merchantId": "held", "status": "paused"})).await;
    let sent = api.publish(with_card("sent")).await;
    let held = api.publish(merged(with_card("held"), json!({"merchantId": "held"}))).await;
    api.wait_for_delivery(sent.delivery_id(), "succeeded", 1).await;

    clock.advance(days(8)).await;
    api.wait_for("events/sent", json!({"dataErased": true})).await;
    api.attempts(sent.delivery_id()).await[0].assert_has(json!({"responseStatus": 200}));
    assert_eq!(site.tables_with(CARD).await, ["events"]);
    assert!(site.payhook("doctor").run().await.stdout.contains("1 for paused webhooks"));

    clock.advance(days(7)).await;
    api.wait_for_delivery(held.delivery_id(), "cancelled", 0).await;
    assert_eq!(api.list("audit?action=delivery.expired").await.len(), 1);
    clock.advance(days(8)).await;
    eventually("the last payload to go", async || site.tables_with(CARD).await.is_empty()).await;
    assert_eq!(sql.count("events").await, 2);

    clock.advance(days(30)).await;
    wait_for_rows(&mut sql, "events", 0).await;
    assert_eq!(api.list("audit?action=webhook.created").await.len(), 2);
    clock.advance(days(60)).await;
    wait_for_rows(&mut sql, "payhook_audit", 0).await;
    site.payhook("api").set("payload-retention-days", 31).run().await.failed_with("cannot be longer");
}

#[apply(on_both_databases)]
async fn a_job_erases_every_event_with_a_reference_and_no_other(site: Site) {
    let server = site.serve().await;
    let api = &server.api;
    api.create_webhook(json!({"status": "paused"})).await;
    let theirs = api.publish_all(vec![json!({"references": ["Ada-Hush"], "data": {"card": CARD}}); 45]).await;
    api.publish(json!({"merchantId": "other", "data": {"orderId": "Ada-Hush"}})).await;
    api.publish(json!({"id": "kept", "references": ["Ada"]})).await;

    let order = json!({"action": "erase", "reference": "Ada-Hush"});
    let of_merchant = merged(order.clone(), json!({"merchantId": MERCHANT}));
    api.as_role("manage", Some(MERCHANT)).await.post("jobs", &of_merchant).await.expect(403);
    api.post("jobs", json!({"action": "erase"})).await.expect_problem(422, "reference");
    api.post("jobs", merged(order.clone(), json!({"dryRun": true})))
        .await
        .expect(200)
        .assert_has(json!({"matched": 46}));
    run_job(api, of_merchant).await.assert_has(json!({"done": 45}));
    api.wait_for_delivery(theirs[44].delivery_id(), "cancelled", 0).await;
    assert_eq!(api.list("events?reference=Ada-Hush").await.len(), 1);
    run_job(api, order).await.assert_has(json!({"done": 1}));
    assert_eq!(site.tables_with("Hush").await, [""; 0]);
    api.get("events/kept").await.expect(200).assert_has(json!({"dataErased": false}));
}

/// The steps of "After a restore" in docs/operators.md.
#[tokio::test]
async fn the_log_says_what_to_repeat_after_a_restore() {
    let (site, restored) = (Site::sqlite(), Site::sqlite());
    let mut server = site.payhook("serve --log-format json").start().await;
    let (api, receiver) = (server.api.clone(), Receiver::answering(200));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "status": "paused"})).await;
    let key = api.post("keys", json!({"role": "read"})).await.expect(201);
    api.publish_all([with_card("a"), merged(with_card("b"), json!({"merchantId": "left"}))]).await;
    site.payhook("copy --from").args([&site.database_url, "--to", &restored.database_url]).run().await.succeeded();
    for path in
        ["events/a/data", "merchants/left", &format!("keys/{}", key.id()), &format!("webhooks/{}", webhook.id())]
    {
        assert!(api.delete(path).await.status < 300);
    }
    server.stop().await;

    restored.payhook("pause").run().await.succeeded();
    let api = restored.serve().await;
    let (api, log) = (&api.api, server.stderr());
    for line in log.lines().filter(|line| line.contains("repeat this after a restore")) {
        let line: Value = serde_json::from_str(line).unwrap();
        let fields = line.get("fields").unwrap_or(&line);
        let target = fields.text("target_id");
        let path = match fields.text("action") {
            "event.erased" => format!("events/{target}/data?merchantId={}", fields.text("merchant_id")),
            "merchant.erased" => format!("merchants/{target}"),
            "key.revoked" => format!("keys/{target}"),
            _ => format!("webhooks/{target}"),
        };
        assert!(api.delete(&path).await.status < 300, "{path}");
    }
    restored.payhook("resume").run().await.succeeded();
    api.with_key(key.text("key")).get("events").await.expect(401);
    eventually("the data to be gone again", async || restored.tables_with(CARD).await.is_empty()).await;
    assert!(api.list("webhooks").await.is_empty());
}
