use super::{CARD, TELLING, with_card};
use crate::providers::is_signed_with;
use crate::support::*;

pub async fn wait_for_resealing(site: &Site) {
    let is_done = async || site.payhook("doctor").run().await.stdout.contains("no resealing is under way");
    eventually("the resealing to end", is_done).await;
}

/// Leaves the marker wherever an event's data can get to.
async fn spread_card(site: &Site, api: &Api, webhook: &Value, name: &str) {
    let event = merged(with_card(name), json!({"references": [format!("{CARD}-{name}")]}));
    api.wait_for_delivery(api.publish(event).await.delivery_id(), "succeeded", 2).await;
    let large = json!({"card": CARD, "notes": CARD.repeat(1000)});
    api.publish(json!({"merchantId": "held", "data": large})).await;
    let test = api.json_request(
        "POST",
        &format!("webhooks/{}/test", webhook.id()),
        json!({"data": {"card": {"number": CARD}}}),
    );
    Reply::to(test.header("idempotency-key", name)).await.expect(202);
    let (before, mut sql) = (api.list("outbox/rejected").await.len(), site.sql().await);
    sql.execute(&format!(r#"INSERT INTO payhook_outbox (type, data) VALUES ('bad', '{{"card":"{CARD}"}}')"#)).await;
    api.wait_for_list("outbox/rejected", before + 1).await;
}

#[apply(on_both_databases)]
async fn once_sealed_no_table_or_file_holds_a_payload_old_or_new_and_all_still_works(mut site: Site) {
    site.write("providers/telling.toml", TELLING);
    let mut server = site.set("providers-dir", "providers").serve().await;
    let (mut seen, held_receiver) = (std::collections::HashSet::new(), Receiver::answering(200));
    let receiver = Receiver::scripted(move |request| {
        Answer::status(if seen.insert(request.event_id().to_owned()) { 500 } else { 200 }).body(CARD)
    });
    let webhook = json!({"url": receiver.url(), "provider": "telling", "retrySchedule": [1]});
    let webhook = server.api.create_webhook(webhook).await;
    let held =
        server.api.create_webhook(json!({"merchantId": "held", "url": held_receiver.url(), "status": "paused"})).await;
    spread_card(&site, &server.api, &webhook, "old").await;
    assert!(site.tables_with(CARD).await.len() >= 4);
    server.stop().await;

    let mut server = site.payhook("serve --encrypt-payloads").start().await;
    spread_card(&site, &server.api, &webhook, "new").await;
    wait_for_resealing(&site).await;
    assert_eq!(site.tables_with("Hush").await, [""; 0]);
    if !site.is_postgres() {
        let is_clean = |name| !String::from_utf8_lossy(&std::fs::read(site.path(name)).unwrap()).contains("Hush");
        eventually("both files to be clean", async || is_clean("payhook.db") && is_clean("payhook.db-wal")).await;
    }
    server.stop().await;

    // A node that lacks the flag seals all the same.
    let server = site.serve().await;
    let api = &server.api;
    for name in ["old", "new"] {
        for reference in [format!("order-{name}"), format!("{CARD}-{name}")] {
            let found = api.list(&format!("events?reference={reference}")).await;
            assert_eq!((ids(&found), &found[0]["data"]), (vec![name.to_owned()], &with_card(name)["data"]));
        }
        let delivery = api.list(&format!("deliveries?eventId={name}")).await.remove(0);
        assert!(api.attempts(delivery.id()).await.iter().all(|attempt| attempt["responseBody"] == CARD));
        let request = api.get(&format!("deliveries/{}/attempts/2/request", delivery.id())).await.expect(200);
        assert!(request.text("body").contains(CARD));
        api.post("events", Api::event(merged(with_card(name), json!({"references": [format!("{CARD}-{name}")]}))))
            .await
            .expect(200);
    }
    assert!(api.list("outbox/rejected").await.iter().all(|row| row.to_string().contains(CARD)));
    api.change_webhook(&held, json!({"status": "active"})).await;
    assert!(held_receiver.wait_for(2).await.iter().all(|request| request.text().contains(CARD)));
    api.publish(with_card("later")).await;
    assert_eq!(site.tables_with("Hush").await, [""; 0]);
}

#[apply(on_both_databases)]
async fn a_data_key_is_rotated_while_serving_and_the_old_one_is_then_not_needed(mut site: Site) {
    let (mut cluster, receiver) = (site.set("encrypt-payloads", true).cluster().await, Receiver::answering(200));
    let api = cluster.api.clone();
    let webhook = api.create_webhook(json!({"url": receiver.url(), "provider": "standard"})).await;
    let reader = api.as_role("read", None).await;
    wait_for_resealing(&site).await;
    site.payhook("keys rotate-data").run().await.succeeded();
    wait_for_resealing(&site).await;
    api.publish_all((0..600).map(|number| with_card(&number.to_string()))).await;
    receiver.wait_for(600).await;

    let mut sql = site.sql().await;
    for process in cluster.dispatchers.iter_mut().chain([&mut cluster.api_process]) {
        process.stop().await;
    }
    site.payhook("keys rotate-data").run().await.succeeded();
    assert!(site.payhook("doctor").run().await.stdout.contains("600 in events"));
    cluster.restart().await;
    let mut count = 600;
    while sql.count("payhook_jobs WHERE owner IS NOT NULL").await > 0 && count < 2000 {
        count += api.publish_all([json!({})]).await.len();
        receiver.wait_for(count).await;
    }
    wait_for_resealing(&site).await;

    sql.execute("DELETE FROM payhook_data_keys WHERE id < (SELECT MAX(id) FROM payhook_data_keys)").await;
    cluster.restart().await;
    assert_eq!(reader.list("events").await.len(), count);
    assert_eq!(reader.list("events?reference=order-7").await[0]["data"], with_card("7")["data"]);
    api.publish(json!({})).await;
    assert!(receiver.wait_for(count + 1).await.iter().all(|request| is_signed_with(
        request,
        "standard",
        webhook.text("secret")
    )));
}

#[apply(on_both_databases)]
async fn a_missing_data_key_holds_the_delivery_with_its_cause_and_uses_no_attempt(mut site: Site) {
    let (clock, receiver) = (site.clock(), Receiver::answering(200));
    let mut server = site.payhook("api --encrypt-payloads").start().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = server.api.publish(with_card("a")).await;
    wait_for_resealing(&site).await;
    server.stop().await;

    // As if the row had come from a backup with a key that this database lacks.
    let mut sql = site.sql().await;
    let stored = sql.rows("SELECT data FROM events").await.concat().concat();
    let lacking = format!("sealed:99:{}", stored.splitn(3, ':').nth(2).unwrap());
    sql.execute(&format!("UPDATE events SET data = '{lacking}'")).await;
    let server = site.serve().await;
    eventually("the cause", async || site.payhook("doctor").run().await.stdout.contains("data key 99")).await;
    server.api.delivery(event.delivery_id()).await.assert_has(json!({"attempts": 0, "waitingFor": "operator"}));
    assert_eq!(receiver.count(), 0);

    sql.execute(&format!("UPDATE events SET data = '{stored}'")).await;
    clock.advance(minutes(60)).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert!(receiver.request(0).text().contains(CARD));
}

#[apply(on_both_databases)]
async fn the_master_key_can_come_from_a_command(site: Site) {
    let webhook = site.serve().await.api.create_webhook(json!({})).await;
    let with = |command: &str| site.payhook("api").unset("master-key").set("master-key-command", command);
    let server = with(&format!("echo {MASTER_KEY}")).start().await;
    assert_eq!(
        server.api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200)["secret"],
        webhook["secret"]
    );
    with("echo denied >&2; exit 3").run().await.failed_with("--master-key-command");
    with("echo short").run().await.failed_with("--master-key-command");
    with(&format!("echo {OTHER_MASTER_KEY}")).run().await.failed_with("master key");
}
