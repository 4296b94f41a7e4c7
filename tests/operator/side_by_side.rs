//! This release beside the next, which is this binary with one more migration.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::sync::RwLock;
use tokio::task::JoinSet;

use crate::support::*;

const KEYS: usize = 3;
const LISTS: [&str; 9] =
    ["webhooks", "events", "deliveries", "keys", "merchants", "jobs", "audit", "event-types", "/metrics"];

/// New columns in every table and a new table. Finishing drops one of the columns.
async fn next_migration(site: &Site) -> String {
    let tables = match site.is_postgres() {
        true => "SELECT tablename FROM pg_tables WHERE schemaname = 'public'",
        false => {
            "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT GLOB 'sqlite_*' AND name NOT GLOB 'index_of_*'"
        }
    };
    let tables = site.sql().await.rows(tables).await.concat();
    let columns = tables.iter().filter(|table| *table != "payhook_migrations");
    let columns = String::from_iter(columns.map(|table| format!("ALTER TABLE {table} ADD made_up TEXT;\n")));
    let rest = "CREATE TABLE payhook_made_up (id BIGINT);\n-- Finish\nALTER TABLE webhooks DROP made_up;\n";
    site.write("next.sql", columns + rest)
}

struct Release {
    api: Process,
    dispatcher: Process,
}

/// Publishes and lists without a pause, through every node that is in the rotation. Any refusal fails the test.
#[derive(Clone, Default)]
struct Balancer {
    nodes: Arc<RwLock<Vec<Api>>>,
    is_done: Arc<AtomicBool>,
}

impl Balancer {
    async fn start(&self, site: &Site, next: Option<&str>) -> Release {
        let start =
            |command| next.iter().fold(site.payhook(command), |it, file| it.set("test-next-migration", file)).start();
        let (api, dispatcher) = tokio::join!(start("api"), start("dispatcher"));
        self.nodes.write().await.push(api.api.clone());
        Release { api, dispatcher }
    }

    async fn stop(&self, mut release: Release) {
        self.nodes.write().await.retain(|node| node.address() != release.api.api.address());
        tokio::join!(release.api.stop(), release.dispatcher.stop());
    }

    /// Gives the key's events.
    async fn work(self, key: usize) -> Vec<String> {
        let mut ids = Vec::new();
        while !self.is_done.load(SeqCst) {
            let (nodes, number) = (self.nodes.read().await, ids.len());
            let node = &nodes[number % nodes.len()];
            ids.push(format!("{key}-{number}"));
            node.publish(json!({"id": ids[number], "orderingKey": key.to_string()})).await;
            node.get(LISTS[(key + number / 2) % LISTS.len()]).await.expect(200);
        }
        ids
    }
}

#[apply(on_both_databases)]
async fn an_upgrade_goes_forwards_and_back_under_load_until_it_is_finished(site: Site) {
    let (balancer, receiver) = (Balancer::default(), Receiver::answering(200));
    let old = balancer.start(&site, None).await;
    old.api.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    let next = next_migration(&site).await;
    let newer = |command| site.payhook(command).set("test-next-migration", &next).run();
    let work = JoinSet::from_iter((0..KEYS).map(|key| balancer.clone().work(key)));
    let goes_on = async || drop(receiver.wait_for(receiver.count() + 60).await);
    goes_on().await;

    let new = balancer.start(&site, Some(&next)).await;
    goes_on().await;
    let status = site.payhook("migrate --status").run().await.succeeded();
    assert!(status.contains("The upgrade is open") && status.contains("Live nodes: 4"), "{status}");
    assert_eq!((status.matches(", format 3").count(), status.matches(", format 4").count()), (2, 2), "{status}");
    newer("migrate --finish").await.failed_with("an older release still runs");
    site.payhook("migrate --finish").run().await.failed_with("only the release of format 4");
    balancer.stop(old).await;
    goes_on().await;

    let old = balancer.start(&site, None).await;
    balancer.stop(new).await;
    goes_on().await;
    assert!(site.payhook("doctor").run().await.succeeded().contains("the upgrade to format 4 is open"));

    let new = balancer.start(&site, Some(&next)).await;
    balancer.stop(old).await;
    assert!(newer("migrate --finish").await.succeeded().contains("Finished the upgrade"));
    assert!(newer("migrate --finish").await.succeeded().contains("no upgrade is open"));
    goes_on().await;
    assert!(site.sql().await.try_execute("SELECT made_up FROM webhooks").await.is_err());
    site.payhook("api").run().await.failed_with("upgrade payhook");

    balancer.is_done.store(true, SeqCst);
    let published = work.join_all().await;
    new.api.api.wait_for("stats", json!({"backlog": 0})).await;
    for ids in published {
        let arrived = receiver.event_ids().into_iter().filter(|id| id[..1] == ids[0][..1]);
        assert_eq!(Vec::from_iter(arrived), ids);
    }
}

#[apply(on_both_databases)]
async fn what_only_the_next_release_knows_is_left_for_it(site: Site) {
    let (old, receiver) = (site.serve().await, Receiver::answering(200));
    let (api, mut sql) = (&old.api, site.sql().await);
    let webhook = api.create_webhook(json!({"url": receiver.url()})).await;
    api.wait_for_delivery(api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
    let next = next_migration(&site).await;
    site.payhook("migrate").set("test-next-migration", &next).run().await.succeeded();
    let state = json!({"order": {"action": "madeUp", "since": LONG_AGO}});
    sql.execute(&format!(
        "INSERT INTO payhook_jobs (id, owner, kind, steps, state, merchant_id, mode)
            SELECT uid, 'other', 'bulk', 0, '{state}', 'other', 'both' FROM merchants;
         UPDATE payhook_state SET config_revision = config_revision + 1;
         UPDATE webhooks SET needs_format = 4, version = (SELECT config_revision FROM payhook_state)"
    ))
    .await;
    site.catch_up().await;

    let event = api.publish(json!({})).await;
    site.catch_up().await;
    assert_eq!((receiver.count(), waiting_for(api, &event).await), (1, json!("operator")));
    assert_eq!((api.list("webhooks").await.len(), api.list("jobs").await.len()), (1, 0));
    let change = api.patch(&format!("webhooks/{}", webhook.id()), json!({"description": "lost"})).await;
    change.expect_problem(503, "needs a newer release");
    let doctor = site.payhook("doctor").run().await;
    assert!(doctor.stdout.contains("none runs: 1 jobs and 1 webhooks") && !doctor.status.success(), "{doctor:?}");

    let _new = site.payhook("dispatcher").set("test-next-migration", &next).start().await;
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert_eq!(sql.count("payhook_jobs WHERE owner = 'other' AND steps = 0").await, 1);
    assert!(!old.stderr().contains("ERROR"), "{}", old.stderr());
}

#[apply(on_both_databases)]
async fn an_older_node_that_was_frozen_through_the_finish_stops(site: Site) {
    let mut old = site.payhook("api").start().await;
    let (next, mut sql) = (next_migration(&site).await, site.sql().await);
    site.payhook("migrate").set("test-next-migration", &next).run().await.succeeded();
    // As if it had not been seen, and the upgrade had been finished meanwhile.
    sql.execute("UPDATE payhook_state SET oldest_format = 4").await;
    assert_eq!(old.wait().await.code(), Some(1));
    assert!(old.stderr().contains("refuses this release"), "{}", old.stderr());
}

#[tokio::test]
async fn a_node_that_drains_is_not_ready_and_still_serves() {
    let site = Site::sqlite();
    let (mut server, receiver) =
        (site.payhook("serve").set("drain-seconds", 600).start().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    server.signal(Signal::SIGTERM);
    eventually("the drain", async || server.api.get("/readyz").await.status == 503).await;
    let published = server.api.post("events", Api::event(json!({}))).await;
    assert_eq!((published.status, published.header("connection")), (202, Some("close")));
    receiver.wait_for(1).await;
    server.api.get("/healthz").await.expect(200);
    server.kill();
    site.payhook("serve").set("drain-seconds", 1).start().await.stop().await;
}

#[tokio::test]
async fn head_works_wherever_get_does() {
    let site = Site::sqlite();
    let server = site.serve().await;
    let paths = ["/metrics", "/docs", "/openapi.json", "/.well-known/jwks.json", "/readyz", "/dashboard/sign-in"];
    for path in paths.into_iter().chain(["webhooks", "app", "health"]) {
        let (head, get) = (Reply::to(server.api.request("HEAD", path)).await, server.api.get(path).await);
        assert!(get.status < 300 && head.text.is_empty(), "{path}");
        assert_eq!((head.status, head.header("content-type")), (get.status, get.header("content-type")), "{path}");
    }
    assert_eq!(Reply::to(server.api.without_key().request("HEAD", "/metrics")).await.status, 401);
}
