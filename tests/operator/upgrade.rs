//! `formats/N/` holds a database of each released format on each engine, with what the API then said of it.

use std::fs;
use std::path::{Path, PathBuf};

use crate::support::*;

const PUBLISH_KEY: &str = "stored-publish-key-0123456789";
const SECRET: &str = "stored-secret";
/// In the order in which they must arrive.
const WAITING: [&str; 3] = ["retrying", "behind-1", "behind-2"];

fn engine(site: &Site) -> &'static str {
    if site.is_postgres() { "postgres" } else { "sqlite" }
}

fn stored_formats() -> Vec<PathBuf> {
    let folders = fs::read_dir(repository_path("tests/operations/formats")).into_iter().flatten();
    folders.map(|entry| entry.unwrap().path()).collect()
}

/// The stored URLs name no port, so a proxy takes their requests.
fn send_to(site: &mut Site, receiver: &Receiver) {
    site.set_hosts(&[("127.0.0.1", "shop.example")]);
    site.set("proxy", format!("http://127.0.0.1:{}", receiver.port()));
}

/// Later releases may add fields.
fn has_all_of(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(_), Value::Object(then)) => then.iter().all(|(name, then)| has_all_of(&now[name], then)),
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| has_all_of(now, then))
        }
        _ => now == then,
    }
}

async fn restore(site: &Site, format: &Path) {
    if site.is_postgres() {
        site.sql().await.execute(&fs::read_to_string(format.join("postgres.sql")).unwrap()).await;
    } else {
        fs::copy(format.join("sqlite.db"), site.path("payhook.db")).unwrap();
    }
}

async fn delivers_whole(mut site: Site, format: &Path) {
    let receiver = Receiver::answering(200);
    send_to(&mut site, &receiver);
    let node = site.payhook("api").start().await;
    let answers = fs::read(format.join(format!("{}.json", engine(&site)))).unwrap();
    for (path, then) in serde_json::from_slice::<serde_json::Map<_, _>>(&answers).unwrap() {
        let now = node.api.get(&path).await.expect(200);
        assert!(has_all_of(&now, &then), "{format:?}, {path}:\n{then}\n{now}");
    }

    node.api.with_key(PUBLISH_KEY).publish(json!({"id": "new"})).await;
    node.api.post("events", Api::event(json!({"id": "retrying"}))).await.expect(200);
    let _dispatcher = site.payhook("dispatcher").start().await;
    wait_for_rows(&mut site.sql().await, "webhook_deliveries WHERE status = 'succeeded'", 6).await;
    let (outboxed, ordered): (Vec<_>, Vec<_>) = receiver.event_ids().into_iter().partition(|id| id == "outboxed");
    assert_eq!(
        (outboxed.len(), ordered),
        (1, [&WAITING[..], &["new"]].concat().iter().map(ToString::to_string).collect())
    );
    for request in receiver.requests() {
        assert!(request.is_signed_with(SECRET) && request.header("x-shop") == Some("7"), "{request:?}");
        assert_eq!(request.header("authorization"), Some("Basic dXNlcjpwYXNz"));
    }
    node.api.wait_for("stats", json!({"backlog": 0})).await;
}

#[apply(on_both_databases)]
async fn every_stored_format_opens_whole_and_its_waiting_deliveries_go_out(site: Site) {
    for format in stored_formats() {
        let site = if site.is_postgres() { Site::postgres().unwrap() } else { Site::sqlite() };
        restore(&site, &format).await;
        delivers_whole(site, &format).await;
    }
}

#[apply(on_both_databases)]
async fn format_1_keeps_its_test_data_its_order_and_its_erasures(mut site: Site) {
    restore(&site, &repository_path("tests/operations/formats/1")).await;
    let mut sql = site.sql().await;
    let in_years = "32000000000000";
    sql.execute(&format!(
        "UPDATE events SET livemode = FALSE WHERE id IN ('behind-2', 'cancelled');
         UPDATE events SET deliver_at = {in_years} WHERE id = 'retrying';
         UPDATE delivery_queue SET next_attempt_at = {in_years}, due_at = {in_years} WHERE attempts = 1;
         UPDATE delivery_queue SET due_at = NULL WHERE attempts = 0;
         UPDATE lanes SET due_at = {in_years};
         DELETE FROM lane_wakeups;
         DELETE FROM payhook_outbox;
         INSERT INTO merchant_erasures SELECT uid, 'gone', uid, '[]' FROM events WHERE id = 'done'"
    ))
    .await;
    let receiver = Receiver::answering(200);
    send_to(&mut site, &receiver);
    let node = site.payhook("api").start().await;
    let api = &node.api;
    assert_eq!(api.list("deliveries?livemode=false").await.len(), 2);
    for (query, backlog) in
        [("", 3), ("livemode=true", 2), ("livemode=false", 1), ("livemode=false&merchantId=acme", 1)]
    {
        api.get(&format!("stats?{query}")).await.expect(200).assert_has(json!({"backlog": backlog}));
    }
    wait_for_rows(&mut sql, "merchant_erasures", 0).await;

    let _dispatcher = site.payhook("dispatcher").start().await;
    api.wait_for("stats", json!({"backlog": 1})).await;
    // One is live and the other is test data, so neither waits for the other.
    assert_eq!(sorted(receiver.event_ids()), ["behind-1", "behind-2"]);
    let webhook = api.list("webhooks/merchant/acme").await.remove(0);
    let retried = api.post(&format!("webhooks/{}/retry", webhook.id()), json!({"skipOvertaken": true})).await;
    assert_eq!(retried.expect(202)["overtaken"], 1);
}

#[apply(on_both_databases)]
async fn a_retry_that_format_2_had_begun_goes_on(site: Site) {
    restore(&site, &repository_path("tests/operations/formats/2")).await;
    let mut sql = site.sql().await;
    let number = sql.rows("SELECT number FROM webhooks WHERE merchant_id = 'acme'").await.concat().concat();
    let (after, end, so_far) = (uuid::Uuid::nil(), uuid::Uuid::max(), json!({"queued": 0, "overtaken": 0}));
    let walk = json!({"webhook_number": number.parse::<i64>().unwrap(), "after": after, "end": end, "skip_overtaken": false, "so_far": so_far});
    let job = format!("SELECT uid, 'acme', 'retry', 0, '{walk}' FROM merchants WHERE id = 'acme'");
    sql.execute(&format!("INSERT INTO payhook_jobs (id, owner, kind, steps, state) {job}")).await;
    let node = site.payhook("api").start().await;
    wait_for_rows(&mut sql, "payhook_jobs WHERE owner IS NOT NULL", 0).await;
    assert_eq!(node.api.list("deliveries?eventId=failed").await[0]["status"], "pending");
}

/// Sessions that lock tables in opposite orders, as an old process's lists, metrics and recordings do.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_upgrade_from_format_1_deadlocks_with_no_reader() {
    let Some(site) = Site::postgres() else { return };
    restore(&site, &repository_path("tests/operations/formats/1")).await;
    let read = async |first: &str, second: &str| {
        let mut sql = site.sql().await;
        while sql.count("payhook_migrations").await == 1 {
            let reads = format!("SELECT count(*) FROM {first}; SELECT pg_sleep(0.02); SELECT count(*) FROM {second}");
            sql.execute(&format!("BEGIN; {reads}; COMMIT")).await;
        }
    };
    let (migrated, (), ()) = tokio::join!(
        site.payhook("migrate").run(),
        read("delivery_queue", "payhook_state"),
        read("webhook_deliveries", "webhooks")
    );
    assert!(migrated.status.success() && !migrated.stderr.contains("deadlock"), "{migrated:?}");
}

#[apply(on_both_databases)]
async fn an_upgrade_that_is_killed_midway_changes_nothing(site: Site) {
    let format = repository_path("tests/operations/formats/2");
    restore(&site, &format).await;
    let endless = "-- Format 4.\n-- Step: endless
        WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 10000000) SELECT count(*) FROM n;";
    let mut upgrade = site.payhook("migrate").set("test-next-migration", site.write("next.sql", endless)).spawn();
    eventually("the last step", async || upgrade.stderr().contains("endless")).await;
    upgrade.kill();
    assert_eq!(site.sql().await.count("payhook_migrations").await, 2);
    delivers_whole(site, &format).await;
}

#[test]
fn the_version_has_its_format_and_its_entry_in_the_changelog() {
    assert_eq!(env!("CARGO_PKG_VERSION_MINOR"), stored_formats().len().to_string());
    let changelog = fs::read_to_string(repository_path("CHANGELOG.md")).unwrap();
    assert!(changelog.contains(concat!("## ", env!("CARGO_PKG_VERSION"))));
}

/// Leaves something of every kind in the database, and gives the API's answers about it.
async fn fill(site: &mut Site) -> Value {
    let receiver =
        Receiver::scripted(|request| Answer::status(if request.event_id() == "done" { 200 } else { 500 }).body("é"));
    send_to(site, &receiver);
    let (mut node, mut dispatcher) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    let api = &node.api;
    let fields = json!({
        "url": "http://user:pass@shop.example/hook", "secret": SECRET, "headers": {"X-Shop": "7"}, "ordered": true,
        "filter": {"amount": {"gte": 1}}, "retrySchedule": [], "description": "Чайная", "rateLimit": 50,
    });
    api.create_webhook(merged(fields.clone(), json!({"merchantId": "second"}))).await;
    let webhook = api.create_webhook(fields).await;
    api.post("keys", json!({"role": "publish", "key": PUBLISH_KEY, "name": "Checkout"})).await.expect(201);
    let done = api.publish(json!({"id": "done", "data": {"z": "\u{0}🙂", "amount": 1.5}})).await;
    api.wait_for_delivery(done.delivery_id(), "succeeded", 1).await;
    api.wait_for_delivery(api.publish(json!({"id": "failed"})).await.delivery_id(), "failed", 1).await;
    api.change_webhook(&webhook, json!({"retrySchedule": [2]})).await;
    site.catch_up().await;
    let waiting = api.publish_all(WAITING.into_iter().chain(["cancelled"]).map(|id| json!({"id": id}))).await;
    api.wait_for_delivery(waiting[0].delivery_id(), "retrying", 1).await;
    dispatcher.stop().await;
    api.post_empty(&format!("deliveries/{}/cancel", waiting[3].delivery_id())).await.expect(200);
    let mut sql = site.sql().await;
    sql.execute("INSERT INTO payhook_outbox (merchant_id, data) VALUES ('acme', 'not JSON')").await;
    api.wait_for_list("outbox/rejected", 1).await;

    let lists = ["keys", "merchants", "outbox/rejected", "events?merchantId=acme", "deliveries?merchantId=acme"];
    let mut paths = lists.map(String::from).to_vec();
    paths.extend(["", "/secret"].map(|part| format!("webhooks/{}{part}", webhook.id())));
    paths.extend(ids(&api.list("deliveries").await).iter().map(|id| format!("deliveries/{id}/attempts")));
    let mut answers = json!({});
    for path in paths {
        answers[&path] = api.get(&path).await.expect(200);
        // What a delivery waits for changes with time.
        for item in answers[&path].get_mut("data").and_then(Value::as_array_mut).into_iter().flatten() {
            item.as_object_mut().unwrap().remove("waitingFor");
        }
    }
    let stats = "stats?merchantId=acme&since=2026-01-01T00:00:00Z";
    answers[stats] = json!({"totals": api.get(stats).await.expect(200)["totals"], "backlog": WAITING.len()});
    node.stop().await;
    let row = r#"('second', 'a', '{"amount": 1}', 'outboxed')"#;
    sql.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data, id) VALUES {row}")).await;
    answers
}

async fn store_present_format(folder: &Path) {
    fs::create_dir_all(folder).unwrap();
    let cluster = Postgres::private().unwrap();
    let [mut sqlite, mut postgres] = [Site::sqlite(), Site::on(&cluster)];
    for site in [&mut sqlite, &mut postgres] {
        let answers = fill(site).await;
        fs::write(folder.join(format!("{}.json", engine(site))), format!("{answers}\n")).unwrap();
    }
    sqlite.sql().await.execute(&format!("VACUUM INTO '{}'", folder.join("sqlite.db").display())).await;
    let dump = cluster.command("pg_dump").args(["--inserts", "--no-owner", &postgres.database_url]).output().unwrap();
    assert!(dump.status.success());
    // Only the statements, so that any version of PostgreSQL reads it.
    let is_statement =
        |line: &&str| !line.is_empty() && !["--", "SET ", "\\"].iter().any(|start| line.starts_with(start));
    let statements: Vec<_> = str::from_utf8(&dump.stdout).unwrap().lines().filter(is_statement).collect();
    fs::write(folder.join("postgres.sql"), statements.join("\n") + "\n").unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_format_is_stored() {
    let formats = fs::read_dir(repository_path("migrations/sqlite")).unwrap().count();
    let present = repository_path(&format!("tests/operations/formats/{formats}"));
    if std::env::var_os("STORE_FORMAT").is_some() && !present.exists() {
        store_present_format(&present).await;
    }
    assert_eq!(stored_formats().len(), formats, "docs/contributing.md says how to store a new format");
}
