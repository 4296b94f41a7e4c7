//! The audit log.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn every_door_leaves_a_record_with_its_actor_and_no_secret(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let key = api.post("keys", json!({"role": "manage", "merchantId": MERCHANT, "name": "Office"})).await.expect(201);
    let (merchant, fields) =
        (api.with_key(key.text("key")), json!({"url": "http://127.0.0.1:1/old", "secret": "hush-1"}));
    let webhook = merchant.create_webhook(fields).await;
    let (path, change) = (
        format!("webhooks/{}", webhook.id()),
        json!({"url": "http://u:hush@127.0.0.1:1/new?t=hush", "headers": {"X-T": "hush"}}),
    );
    Reply::to(merchant.json_request("PATCH", &path, change).header("x-request-id", "req-1")).await.expect(200);
    merchant.patch(&path, json!({"timeoutMs": 0})).await.expect(422);
    api.post(&format!("{path}/secret/rotate"), json!({"secret": "hush-2"})).await.expect(200);
    let link = api.post("portal-links", json!({"merchantId": MERCHANT, "user": "user-17"})).await.expect(201);
    let visitor =
        Visitor::from_sign_in(api, api.get(&link.text("url")[link.text("url").find("/dashboard").unwrap()..]).await);
    visitor.read(&format!("/{path}?secret=shown")).await;
    api.as_role("manage", Some("other"))
        .await
        .request("PUT", "/payment-notifier/v1/hooks?hookType=1&txnType=2&param=http://127.0.0.1:1")
        .send()
        .await
        .unwrap();
    site.payhook("keys revoke").args([key.id()]).run().await.succeeded();

    let records = api.list(&format!("audit?targetId={}", webhook.id())).await;
    let actions = Vec::from_iter(records.iter().map(|record| record.text("action")));
    assert_eq!(actions, ["secret.revealed", "secret.rotated", "webhook.updated", "webhook.created"]);
    assert_eq!([&records[0]["actor"]["user"], &records[1]["actor"]["name"]], ["user-17", "PAYHOOK_ADMIN_KEY"]);
    records[2].assert_has(json!({"requestId": "req-1", "actor": {"keyId": key.id(), "name": "Office", "user": null}}));
    assert_eq!(
        records[2]["changes"]["url"],
        json!({"old": "http://127.0.0.1:1/old", "new": "http://127.0.0.1:1/new?t=********"})
    );
    assert_eq!(api.list(&format!("audit?keyId={}", key.id())).await.len(), 2);
    assert_eq!(api.list("audit?action=key.revoked").await[0]["actor"]["name"], "command line");
    assert_eq!(api.list("audit?action=webhook.created&merchantId=other").await.len(), 1);
    assert!(!api.get("audit").await.text.contains("hush"));
    let page = visitor.read("/audit").await;
    assert!(page.contains("user-17") && page.contains("/old → ") && !page.contains("qiwi"));
    assert!(api.in_mode("test", "read", None).await.list("audit?action=webhook.updated").await.is_empty());

    // A change that cannot be recorded is not made.
    let mut sql = site.sql().await;
    sql.execute("ALTER TABLE payhook_audit RENAME TO away").await;
    api.patch(&path, json!({"description": "unrecorded"})).await.expect(503);
    api.get(&format!("{path}/secret")).await.expect(503);
    sql.execute("ALTER TABLE away RENAME TO payhook_audit").await;
    assert!(api.get(&path).await.expect(200)["description"].is_null());

    api.delete("merchants/acme").await.expect(202);
    assert!(api.list("audit?merchantId=acme").await.is_empty());
    eventually("its records to go", async || sql.count("payhook_audit WHERE merchant_id = 'acme'").await == 0).await;
}

#[apply(on_both_databases)]
async fn retention_takes_records_jobs_references_and_deleted_webhooks(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::answering(200));
    let server = site.set("retention-days", 1).serve().await;
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url() + "?token=1"})).await;
    api.change_webhook(&webhook, json!({"events": ["payment.*"]})).await;
    let event = api.publish(json!({"references": ["a"]})).await;
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    api.post("jobs", json!({"action": "retry", "since": LONG_AGO})).await.expect(202);
    api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);
    let mut sql = site.sql().await;
    for table in
        ["events", "webhooks", "lanes", "payhook_audit", "payhook_jobs", "payhook_references", "payhook_subscriptions"]
    {
        eventually(&format!("{table} to be empty"), async || {
            clock.advance(days(1)).await;
            sql.count(table).await == 0
        })
        .await;
    }
}
