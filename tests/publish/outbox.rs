use std::collections::BTreeMap;

use crate::support::*;

fn insert(id: &str) -> String {
    format!(
        r#"INSERT INTO payhook_outbox (merchant_id, type, data, id) VALUES ('acme', 'paid', '{{"n": 1}}', '{id}');"#
    )
}

#[apply(on_both_databases)]
async fn an_event_exists_if_its_transaction_commits_and_never_if_it_rolls_back(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    cluster.api.create_webhook(json!({"url": receiver.url()})).await;
    let mut platform = site.sql().await;
    platform.execute("CREATE TABLE orders (id TEXT)").await;
    for (id, ending) in [("dropped", "ROLLBACK"), ("kept", "COMMIT")] {
        platform.execute(&format!("BEGIN; INSERT INTO orders VALUES ('{id}'); {} {ending}", insert(id))).await;
    }
    cluster.api.wait_for_list("deliveries?status=succeeded", 1).await;
    assert_eq!(receiver.event_ids(), ["kept"]);
    assert_eq!(receiver.requests()[0].json()["data"]["object"], json!({"n": 1}));
    assert_eq!((platform.count("payhook_outbox").await, platform.count("events").await), (0, 1));
}

#[apply(on_both_databases)]
async fn each_row_becomes_one_event_in_order_through_kills_of_every_process(site: Site) {
    let mut cluster = site.cluster().await;
    let mut platform = site.sql().await;
    let row = |n| format!(r#"('acme', 'paid', '{{"n": {n}}}')"#);
    for round in 0..3 {
        let rows: Vec<_> = (round * 1000..(round + 1) * 1000).map(row).collect();
        platform
            .execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {}", rows.join(",")))
            .await;
        eventually("the first rows to be taken", async || platform.count("payhook_outbox").await < 1000).await;
        cluster.api_process.kill();
        cluster.dispatchers.iter_mut().for_each(Process::kill);
        cluster.restart().await;
    }
    eventually("an empty outbox", async || platform.count("payhook_outbox").await == 0).await;
    let events = cluster.api.list("events").await;
    assert!(
        events.iter().rev().map(|event| event["data"]["n"].as_i64().unwrap()).eq(0..3000),
        "{} events",
        events.len()
    );
}

#[apply(on_both_databases)]
async fn a_row_takes_the_optional_fields_of_an_event(mut site: Site) {
    let clock = site.clock();
    let (cluster, callback) = (site.cluster().await, Receiver::answering(200));
    cluster.api.create_webhook(json!({"provider": "qbitpay", "mode": "test"})).await;
    let (due, url) = (rfc3339(clock.now() + days(1)), callback.url());
    let row = format!(
        r#"INSERT INTO payhook_outbox (merchant_id, type, data, id, livemode, ordering_key, deliver_at, callback_url)
           VALUES ('acme', 'paid', '{{"b": 1.10, "a": 1}}', 'e1', FALSE, 'order-1', '{due}', '{url}');"#
    );
    let mut platform = site.sql().await;
    platform.execute(&row.repeat(2)).await;

    let event = &cluster.api.wait_for_list("events", 1).await[0];
    event.assert_has(
        json!({"id": "e1", "livemode": false, "orderingKey": "order-1", "deliverAt": due, "callbackUrl": url}),
    );
    assert!(cluster.api.get("events").await.text.contains(r#"{"b":1.10,"a":1}"#));
    clock.advance(days(1)).await;
    cluster.api.wait_for_list("deliveries?status=succeeded", 1).await;
    assert_eq!((callback.event_ids(), cluster.api.list("outbox/rejected").await), (vec!["e1".to_owned()], vec![]));
}

#[apply(on_both_databases)]
async fn a_bad_row_is_set_aside_with_its_reason_and_blocks_nothing(site: Site) {
    let cluster = site.cluster().await;
    cluster.api.publish(json!({"id": "taken"})).await;
    let (nested, large) = (format!("'{}1{}'", r#"{"a":"#.repeat(70), "}".repeat(70)), "x".repeat(1 << 20));
    let mut bad = vec![
        ("data", "'not json'".to_owned(), "data"),
        ("data", "'[1]'".into(), "object"),
        ("data", "NULL".into(), "data"),
        ("data", nested, "--max-nesting"),
        ("data", format!(r#"'{{"a": "{large}"}}'"#), "--max-event-bytes"),
        ("type", "''".into(), "type"),
        ("merchant_id", "NULL".into(), "merchant"),
        ("merchant_id", "'_operator'".into(), "_operator"),
        ("id", "'a.b'".into(), "id"),
        ("id", "'taken'".into(), "an earlier event"),
        ("callback_url", "'http://127.0.0.1:1/'".into(), "callback"),
    ];
    if site.is_postgres() {
        bad.push(("deliver_at", "'infinity'".into(), "deliver"));
    } else {
        bad.extend([("deliver_at", "'soon'".into(), "deliver"), ("livemode", "'maybe'".into(), "livemode")]);
        bad.push(("data", "x'7bff7d'".into(), "data"));
    }
    let rows = bad.iter().map(|(column, value, _)| {
        let mut row = BTreeMap::from([("merchant_id", "'acme'"), ("type", "'paid'"), ("data", "'{}'")]);
        row.insert(column, value);
        let (columns, values): (Vec<_>, Vec<_>) = row.into_iter().unzip();
        format!("INSERT INTO payhook_outbox ({}) VALUES ({});", columns.join(","), values.join(","))
    });
    let mut platform = site.sql().await;
    platform.execute(&format!("BEGIN; {} {} COMMIT", rows.collect::<String>(), insert("good"))).await;

    let rejected = cluster.api.wait_for_list("outbox/rejected", bad.len()).await;
    let mut reasons: Vec<_> = rejected.iter().rev().map(|row| row.text("reason")).collect();
    for (column, _, cause) in &bad {
        let found = reasons.iter().position(|reason| reason.contains(cause));
        reasons.remove(found.unwrap_or_else(|| panic!("{column}: no {cause:?} in {reasons:#?}")));
    }
    rejected.last().unwrap().assert_has(json!({"merchantId": MERCHANT, "type": "paid", "data": "not json"}));
    assert_eq!(ids(&cluster.api.wait_for_list("events", 2).await), ["good", "taken"]);
    assert_eq!(platform.count("payhook_outbox").await, 0);
}

/// SQLite has one writer at a time, so there a transaction cannot be overtaken.
#[tokio::test]
async fn a_long_transaction_on_postgres_blocks_nobody_and_is_not_skipped() {
    let Some(site) = Site::postgres() else { return };
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    cluster.api.create_webhook(json!({"url": receiver.url()})).await;
    let mut slow = site.sql().await;
    slow.execute(&format!("BEGIN; {}", insert("slow"))).await;

    site.sql().await.execute(&insert("quick")).await;
    receiver.wait_for(1).await;
    cluster.api.publish(json!({"id": "direct"})).await;
    cluster.api.wait_for_list("deliveries?status=succeeded", 2).await;
    slow.execute("COMMIT").await;
    receiver.wait_for(3).await;
    assert_eq!(receiver.event_ids(), ["quick", "direct", "slow"]);
}

#[tokio::test]
async fn a_postgres_role_needs_only_insert_and_may_build_its_data_as_jsonb() {
    let Some(site) = Site::postgres() else { return };
    let server = site.serve().await;
    let role = format!("platform_{}", uuid::Uuid::new_v4().simple());
    let script = format!(
        "CREATE ROLE {role}; GRANT INSERT ON payhook_outbox TO {role}; SET ROLE {role};
         INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('acme', 'paid', jsonb_build_object('n', 1))"
    );
    site.sql().await.execute(&script).await;
    assert_eq!(server.api.wait_for_list("events", 1).await[0]["data"], json!({"n": 1}));
}
