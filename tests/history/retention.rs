use crate::support::*;

#[apply(on_both_databases)]
async fn it_prunes_what_is_old_and_finished_and_nothing_else(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::answering(200));
    let server = site.payhook("serve --retention-days 30").start().await;
    let (api, mut sql) = (&server.api, site.sql().await);
    api.create_webhook(json!({"url": receiver.url()})).await;
    let paused = api.create_webhook(json!({"url": receiver.url(), "events": ["held"], "status": "paused"})).await;
    // More than a step's worth must stay, ahead of those that go.
    api.publish_all(vec![json!({"type": "held"}); 210]).await;
    api.publish_all(vec![json!({}); 250]).await;
    api.publish(json!({"merchantId": "no-webhooks"})).await;
    let late = api.publish(json!({"deliverAt": rfc3339(clock.now() + days(20))})).await;
    sql.execute("INSERT INTO payhook_outbox (type) VALUES ('bad')").await;
    wait_for_rows(&mut sql, "payhook_outbox_rejected", 1).await;
    wait_for_rows(&mut sql, "webhook_deliveries", 460).await;

    clock.advance(days(21)).await;
    api.wait_for_delivery(late.delivery_id(), "succeeded", 1).await;
    api.publish(json!({"merchantId": "no-webhooks"})).await;
    clock.advance(days(10)).await;
    wait_for_rows(&mut sql, "payhook_outbox_rejected", 0).await;
    wait_for_rows(&mut sql, "events", 212).await;
    assert_eq!(sql.count("webhook_deliveries").await, 211);
    assert_eq!(api.attempts(late.delivery_id()).await.len(), 1);

    api.change_webhook(&paused, json!({"status": "active"})).await;
    wait_for_rows(&mut sql, "delivery_queue", 0).await;
    assert_eq!(receiver.count(), 461 + 210);
    clock.advance(days(31)).await;
    for table in ["events", "webhook_deliveries", "delivery_attempts"] {
        wait_for_rows(&mut sql, table, 0).await;
    }
}

#[apply(on_both_databases)]
async fn failed_attempts_go_with_their_event_over_many_steps(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::answering(500));
    let server = site.payhook("serve --retention-days 30").start().await;
    let (api, mut sql) = (&server.api, site.sql().await);
    for (name, schedule) in [("failed", json!([])), ("held", json!([86_400]))] {
        let fields = json!({"url": receiver.url(), "events": [name], "retrySchedule": schedule});
        let webhook = api.create_webhook(fields).await;
        api.publish_all(vec![json!({"type": "untaken", "data": {}}); 1200]).await;
        let event = api.publish(json!({"type": name})).await;
        api.wait_for(&format!("deliveries/{}", event.delivery_id()), json!({"attempts": 1})).await;
        api.change_webhook(&webhook, json!({"status": "paused"})).await;
    }
    site.catch_up().await;
    clock.advance(days(31)).await;
    wait_for_rows(&mut sql, "events", 1).await;
    assert_eq!((sql.count("webhook_deliveries").await, sql.count("delivery_attempts").await), (0, 1));
    assert_eq!(api.attempts(api.list("deliveries").await[0].id()).await[0]["responseStatus"], 500);
}

#[tokio::test]
async fn it_is_off_unless_set() {
    let (mut kept, mut pruned) = (Site::sqlite(), Site::sqlite());
    let clocks = [kept.clock(), pruned.set("retention-days", 1).clock()];
    let servers = [kept.serve().await, pruned.serve().await];
    for (server, clock) in servers.iter().zip(clocks) {
        server.api.publish(json!({})).await;
        clock.advance(days(4000)).await;
    }
    servers[1].api.wait_for_list("events", 0).await;
    outlast_a_second().await;
    assert_eq!(servers[0].api.list("events").await.len(), 1);
}

/// The test's own transaction stands for a retry that commits while the event is being pruned.
#[tokio::test]
async fn a_delivery_that_is_being_retried_keeps_its_event() {
    let Some(mut site) = Site::postgres() else { return };
    let (clock, receiver) = (site.clock(), Receiver::answering(200));
    let server = site.payhook("serve --retention-days 1").start().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;

    let (mut retry, mut sql) = (site.sql().await, site.sql().await);
    let columns = "id, event_uid, webhook_number, attempts, replayed, merchant_id, event_type";
    let restart = format!(
        "BEGIN; WITH moved AS (DELETE FROM webhook_deliveries RETURNING *)
         INSERT INTO delivery_queue ({columns}, status, step, size, next_attempt_at)
         SELECT {columns}, 'pending', 0, 2, 0 FROM moved"
    );
    retry.execute(&restart).await;
    clock.advance(days(2)).await;
    wait_for_rows(&mut sql, "pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'", 1)
        .await;
    retry.execute("COMMIT").await;
    // This waits for the pruning transaction to end.
    sql.execute("BEGIN; LOCK TABLE events; COMMIT").await;
    assert_eq!((sql.count("events").await, sql.count("delivery_queue").await), (1, 1));
}
