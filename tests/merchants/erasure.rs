use crate::support::*;

#[apply(on_both_databases)]
async fn nothing_of_the_merchant_is_left_and_others_are_untouched(site: Site) {
    let (server, gate) = (site.serve().await, Gate::closed());
    let (api, good, slow) = (&server.api, Receiver::answering(200), Receiver::behind(&gate));
    let gone = |fields| merged(json!({"merchantId": "gone/shop"}), fields);
    let webhook = api.create_webhook(gone(json!({"url": good.url() + "?gone", "description": "gone"}))).await;
    api.create_webhook(gone(json!({"url": slow.url(), "ordered": true, "filter": {"note": "gone"}}))).await;
    let (manager, publisher) =
        (api.as_role("manage", Some("gone/shop")).await, api.as_role("publish", Some("gone/shop")).await);
    publisher.publish_all(vec![gone(json!({"data": {"note": "gone"}})); 250]).await;
    site.sql().await.execute("INSERT INTO payhook_outbox (merchant_id) VALUES ('gone/shop')").await;
    api.create_webhook(json!({"status": "paused"})).await;
    let kept = api.publish(json!({})).await;
    api.wait_for_list("outbox/rejected", 1).await;
    good.wait_for(250).await;
    slow.wait_for(1).await;

    manager.delete("merchants/gone%2Fshop").await.expect(403);
    api.delete("merchants/nobody").await.expect_problem(404, "merchant");
    api.delete("merchants/gone%2Fshop").await.expect(202);
    manager.get("events").await.expect(401);
    publisher.post("events", Api::event(gone(json!({})))).await.expect(401);
    api.get(&format!("webhooks/{}/deliveries", webhook.id())).await.expect(404);
    assert_eq!(ids(&api.list("merchants").await), [MERCHANT]);
    eventually("the erasure to end", async || api.delete("merchants/gone%2Fshop").await.status == 404).await;

    gate.open();
    site.catch_up().await;
    assert_eq!((site.tables_with("gone").await, slow.count()), (vec!["payhook_audit".to_owned()], 1));
    // Who did what stays, without what they did it with.
    let audit = api.list("audit").await;
    audit[0].assert_has(json!({"action": "merchant.erased", "targetId": "gone/shop"}));
    assert_eq!(audit.iter().filter(|record| record["action"] == "webhook.created").count(), 3);
    assert!(!json!(audit).to_string().replace("gone/shop", "").contains("gone"), "{audit:?}");
    assert_eq!(ids(&api.list("deliveries").await), [kept.delivery_id()]);
    api.get("stats").await.expect(200).assert_has(json!({"backlog": 1}));
}

#[apply(on_both_databases)]
async fn it_resumes_after_a_crash_and_spares_a_new_merchant_with_the_same_id(site: Site) {
    let (mut server, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let (api, mut sql) = (server.api.clone(), site.sql().await);
    api.create_webhook(json!({"url": receiver.url(), "status": "paused"})).await;
    api.publish_all(vec![json!({}); 2000]).await;
    api.delete("merchants/acme").await.expect(202);
    server.kill();
    assert_eq!(sql.count("merchant_erasures").await, 1);

    let server = site.serve().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let new = server.api.publish(json!({})).await;
    wait_for_rows(&mut sql, "merchant_erasures", 0).await;
    server.api.wait_for_delivery(new.delivery_id(), "succeeded", 1).await;
    assert_eq!(ids(&server.api.list("events").await), [new.id()]);
    assert_eq!(receiver.event_ids(), [new.id()]);
    assert_eq!(sql.count("webhook_deliveries").await, 1);
    server.api.get("stats").await.expect(200).assert_has(json!({"backlog": 0}));
}

/// SQLite sorts events by merchant some thousands at a time, so these are on both sides of that.
#[apply(on_both_databases)]
async fn a_merchants_old_and_new_events_are_listed_replayed_copied_and_erased_alike(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    let event = |n: usize| {
        let (merchant, kind) = (["gone", "other", "third"][n % 3], if n.is_multiple_of(7) { "rare" } else { "common" });
        json!({"merchantId": merchant, "type": kind})
    };
    let mut theirs = api.publish_all((0..4500).map(event)).await;
    theirs.retain(|event| event["merchantId"] == "gone");
    theirs.reverse();
    let listed = async |api: &Api, query: &str| ids(&api.list(&format!("events?merchantId=gone{query}")).await);
    assert_eq!(listed(api, "").await, ids(&theirs));
    for kind in ["rare", "common"] {
        let of_kind: Vec<Value> = theirs.iter().filter(|event| event["type"] == kind).cloned().collect();
        assert_eq!(listed(api, &format!("&type={kind}")).await, ids(&of_kind));
    }
    let webhook = api.create_webhook(json!({"merchantId": "gone", "status": "paused"})).await;
    let replayed =
        api.post(&format!("webhooks/{}/replay", webhook.id()), json!({"since": "2020-01-01T00:00:00Z"})).await;
    assert_eq!(replayed.expect(202), json!({"replayed": 1500, "overtaken": 0}));
    if !site.is_postgres() {
        let backup = Site::sqlite();
        site.payhook("copy --from").args([&site.database_url, "--to", &backup.database_url]).run().await.succeeded();
        assert_eq!(listed(&backup.payhook("api").start().await.api, "").await, ids(&theirs));
    }

    api.delete("merchants/gone").await.expect(202);
    wait_for_rows(&mut site.sql().await, "merchant_erasures", 0).await;
    assert_eq!(site.tables_with("gone").await, ["payhook_audit"]);
    assert_eq!(api.list("events?merchantId=other").await.len(), 1500);
}

#[apply(on_both_databases)]
async fn an_erased_events_data_is_in_no_answer_table_or_file(mut site: Site) {
    let provider = r#"
        extends = "cpay"
        headers = { X-Customer = "${data.remark}" }
    "#;
    site.write("providers/own.toml", provider);
    let server = site.set("providers-dir", "providers").serve().await;
    let receiver = Receiver::scripted(|_| Answer::status(302).header("location", "/thanks/Ada-Hush").body("Ada-Hush"));
    let (api, mut sql) = (&server.api, site.sql().await);
    api.create_webhook(json!({"url": receiver.url(), "provider": "own", "retrySchedule": []})).await;
    let (data, url) = (json!({"remark": "Ada-Hush", "notes": "Ada-Hush ".repeat(2000)}), receiver.url() + "/Ada-Hush");
    api.publish(json!({"id": "direct", "data": data, "callbackUrl": url})).await;
    let row = format!("('acme', 'paid', '{data}', 'outboxed', '{url}')");
    sql.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data, id, callback_url) VALUES {row}")).await;
    let deliveries = api.wait_for_list("deliveries?status=failed", 2).await;
    for id in ["direct", "outboxed"] {
        api.delete(&format!("events/{id}/data")).await.expect(204);
    }
    api.post("events", Api::event(json!({"id": "direct", "data": data, "callbackUrl": url}))).await.expect(200);

    let visitor = crate::dashboard::Visitor::with_key(api, ADMIN_KEY).await;
    let mut seen = json!([api.list("events").await, api.list("deliveries").await]).to_string();
    for id in ids(&deliveries) {
        seen += &(json!(api.attempts(&id).await).to_string() + &visitor.read(&format!("/deliveries/{id}")).await);
    }
    for table in ["events", "webhook_deliveries", "delivery_attempts", "payhook_audit", "payhook_mail"] {
        seen += &sql.rows(&format!("SELECT * FROM {table}")).await.concat().concat();
    }
    assert!(seen.contains("answered 302") && !seen.contains("Hush"), "{seen}");
    if !site.is_postgres() {
        let holds_data = |name| String::from_utf8_lossy(&std::fs::read(site.path(name)).unwrap()).contains("Hush");
        // Closing a file drops this process's locks on it, so its own connection goes first.
        drop(sql);
        eventually("both files to be clean", async || !holds_data("payhook.db") && !holds_data("payhook.db-wal")).await;
    }
}
