use crate::support::*;

fn copy(source: &Site, target: &Site) -> Launch {
    source.payhook("copy --from").args([&source.database_url, "--to", &target.database_url])
}

#[apply(on_both_databases)]
async fn the_copy_has_everything_and_carries_on(target: Site) {
    let (source, receiver) = (Site::sqlite(), Receiver::answering(200));
    let mut server = source.serve().await;
    let api = &server.api;
    let headers = json!({"X-Shop": "7"});
    let webhook = json!({"url": receiver.url(), "secret": "kept-secret", "headers": headers, "ordered": true});
    let webhook = api.create_webhook(webhook).await;
    let key = api.post("keys", json!({"role": "publish"})).await.expect(201);
    let done = api.publish(json!({"id": "first", "data": {"z": "é\u{0}🙂", "a": ""}})).await;
    api.wait_for_delivery(done.delivery_id(), "succeeded", 1).await;
    api.change_webhook(&webhook, json!({"status": "paused"})).await;
    api.publish_all(vec![json!({"merchantId": "other"}); 1100]).await;
    let mut waiting = ids(&api.publish_all(vec![json!({}); 20]).await);
    let mut sql = source.sql().await;
    sql.execute("CREATE TABLE orders (n INT); INSERT INTO payhook_outbox (data, livemode) VALUES (x'ff00', 'maybe')")
        .await;
    api.wait_for_list("outbox/rejected", 1).await;
    let views = ["events", "deliveries", "keys", "merchants", "webhooks/merchant/acme"];
    let before = futures_util::future::join_all(views.map(|view| api.list(view))).await;
    let attempts = api.attempts(done.delivery_id()).await;
    server.stop().await;
    let row = "('acme', 'a', '{}', 'outboxed', 'true', '2020-01-01T03:00:00+03:00')";
    sql.execute(&format!(
        "INSERT INTO payhook_outbox (merchant_id, type, data, id, livemode, deliver_at) VALUES {row}"
    ))
    .await;

    assert!(copy(&source, &target).run().await.succeeded().contains("1121  events"));
    let server = target.serve().await;
    let api = &server.api;
    api.wait_for_list("events?id=outboxed", 1).await[0].assert_has(json!({"deliverAt": "2020-01-01T00:00:00.000Z"}));
    for (view, before) in views.into_iter().zip(before) {
        let mut after = api.list(view).await;
        after.retain(|item| item["id"] != "outboxed" && item["eventId"] != "outboxed");
        assert!(after == before, "{view} differ");
    }
    assert_eq!(api.attempts(done.delivery_id()).await, attempts);
    assert_eq!(api.list("outbox/rejected").await.len(), 1);

    waiting.extend(["outboxed".to_owned(), api.with_key(key.text("key")).publish(json!({})).await.id().to_owned()]);
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    let requests = receiver.wait_for(23).await;
    assert!(
        requests.iter().all(|request| request.is_signed_with("kept-secret") && request.header("x-shop") == Some("7"))
    );
    assert_eq!(receiver.event_ids()[1..], waiting);
    api.wait_for("stats", json!({"backlog": 0})).await;
    copy(&source, &target).run().await.failed_with("the target already holds data");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backup_of_a_busy_database_is_of_one_moment_and_delivers_what_was_in_flight() {
    let (source, backup, gate) = (Site::sqlite(), Site::sqlite(), Gate::closed());
    let (mut server, receiver) = (source.payhook("serve --lease-seconds 3600").start().await, Receiver::behind(&gate));
    server.api.create_webhook(json!({"url": receiver.url(), "timeoutMs": 60_000})).await;
    server.api.publish_all(vec![json!({}); 300]).await;
    receiver.wait_for(1).await;
    let mut copying = copy(&source, &backup).spawn();
    while copying.exit_status().is_none() {
        server.api.publish(json!({})).await;
    }
    assert!(copying.wait().await.success(), "{}", copying.stderr());
    server.kill();

    let mut sql = backup.sql().await;
    let events = sql.count("events").await;
    assert!(events >= 300 && events == sql.count("delivery_queue").await);
    gate.open();
    let restored = backup.serve().await;
    wait_for_rows(&mut sql, "webhook_deliveries WHERE status = 'succeeded'", events).await;
    restored.api.get("stats").await.expect(200).assert_has(json!({"backlog": 0}));
}

#[tokio::test]
async fn a_copy_that_is_killed_or_fails_leaves_nothing_and_can_be_run_again() {
    let Some(target) = Site::postgres() else { return };
    let source = Site::sqlite();
    let mut server = source.serve().await;
    server.api.create_webhook(json!({"status": "paused"})).await;
    server.api.publish_all(vec![json!({}); 10]).await;
    server.stop().await;

    // The lock stops it at its last table.
    target.payhook("migrate").run().await.succeeded();
    let (mut holder, mut sql) = (target.sql().await, target.sql().await);
    holder.execute("BEGIN; LOCK TABLE webhooks IN SHARE MODE").await;
    let mut copying = copy(&source, &target).spawn();
    wait_for_rows(&mut sql, "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", 1)
        .await;
    copying.kill();
    holder.execute("COMMIT").await;

    source.sql().await.execute("INSERT INTO payhook_outbox (deliver_at) VALUES ('tomorrow')").await;
    copy(&source, &target).run().await.failed_with(r#""deliver_at" of a row in payhook_outbox"#);
    assert_eq!(sql.count("events").await, 0);
    source.sql().await.execute("DELETE FROM payhook_outbox").await;
    copy(&source, &target).run().await.succeeded();
    assert_eq!((sql.count("events").await, sql.count("delivery_queue").await), (10, 10));
}

#[tokio::test]
async fn a_wrong_source_is_refused_before_the_target_is_made() {
    let (source, target) = (Site::sqlite(), Site::sqlite());
    copy(&source, &target).run().await.failed_with("there is no database at");
    source.write("payhook.db", "");
    copy(&source, &target).run().await.failed_with("not a payhook database");
    source.payhook("copy --from postgres://127.0.0.1:1/x --to sqlite://y").run().await.failed_with("pg_dump");
    assert!(!target.path("payhook.db").exists());
    source.serve().await.stop().await;
    copy(&source, &source).run().await.failed_with("the target already holds data");
}

#[tokio::test]
async fn a_schema_of_its_own_keeps_payhook_clear_of_the_platforms_tables() {
    let Some(mut target) = Site::postgres() else { return };
    let mut sql = target.sql().await;
    sql.execute("CREATE TABLE events (n INT); INSERT INTO events VALUES (1); CREATE SCHEMA payhook").await;
    target.payhook("migrate").run().await.failed_with(r#""events" already exists"#);
    let (source, url) = (Site::sqlite(), format!("{}?options=-csearch_path%3Dpayhook", target.database_url));
    source.serve().await.api.publish(json!({})).await;
    source.payhook("copy --from").args([&source.database_url, "--to", &url]).run().await.succeeded();
    let server = target.set("database-url", url).serve().await;
    sql.execute("INSERT INTO payhook.payhook_outbox (merchant_id, type, data) VALUES ('acme', 'a', '{}')").await;
    server.api.wait_for_list("events", 2).await;
    assert_eq!(sql.count("public.events").await, 1);
}
