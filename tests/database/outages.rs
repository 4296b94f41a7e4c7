//! PostgreSQL going away, and behind a pooler.

use std::time::Instant;

use crate::rig::*;
use crate::support::*;

/// Well above what a refusal takes, and well below a client's usual timeout.
const QUICK: Duration = Duration::from_secs(10);

async fn assert_publishing_is_refused_quickly(api: &Api) {
    let start = Instant::now();
    let publishes = (0..50).map(|_| api.post("events", Api::event(json!({}))));
    futures_util::future::join_all(publishes).await.iter().for_each(assert_try_later);
    assert!(start.elapsed() < QUICK, "{:?}", start.elapsed());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn while_postgres_is_down_publishing_gets_a_quick_503() {
    let Some(cluster) = Postgres::private() else { return };
    let site = Site::on(&cluster);
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    let publisher = server.api.as_role("publish", None).await;
    cluster.crash();
    tokio::join!(assert_publishing_is_refused_quickly(&server.api), assert_publishing_is_refused_quickly(&publisher));
    server.api.get("/healthz").await.expect(200);
    server.api.get("/readyz").await.expect(503);

    cluster.start();
    wait_until_accepting(&publisher).await;
    let event = publisher.publish(json!({})).await;
    server.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert_eq!(receiver.event_ids(), [event.id()]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn connections_that_never_answer_again_are_replaced() {
    let Some(site) = Site::postgres() else { return };
    let (relay, receiver) = (Relay::to(&site), Receiver::answering(200));
    let server = site.payhook("serve").set("database-url", relay.url()).set("database-connections", 2).start().await;
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    wait_until_accepting(&server.api).await;
    relay.go_silent();
    assert_publishing_is_refused_quickly(&server.api).await;

    relay.come_back();
    let publish = async || server.api.post("events", Api::event(json!({}))).await.status == 202;
    eventually("a publish to be accepted", publish).await;
    receiver.wait_for(1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn pgbouncer_is_detected_however_it_hands_out_connections() {
    for settings in ["default_pool_size = 1", "default_pool_size = 2\nserver_round_robin = 1"] {
        let Some(mut site) = Site::postgres() else { return };
        let Some(pooler) = Pooler::in_front_of(&mut site, settings).await else { return };
        // Has it open all its connections to the server.
        let sleep = async || Sql::connect(&pooler.url).await.execute("SELECT pg_sleep(0.3)").await;
        tokio::join!(sleep(), sleep());
        let (server, receiver) = (site.serve().await, Receiver::answering(200));
        assert!(server.stderr().contains("transaction pooler"), "with {settings}");
        server.api.create_webhook(json!({"url": receiver.url()})).await;
        server.api.publish_all(plain_events(20)).await;
        server.api.wait_for_list("deliveries?status=succeeded", 20).await;
        server.api.get("stats").await.expect(200);
        // Nothing of payhook's is left on a connection that others share.
        let mut shared = Sql::connect(&pooler.url).await;
        assert_eq!(shared.rows("SHOW enable_seqscan").await, [["on"]]);
        assert_eq!(shared.count("pg_prepared_statements").await, 0);
    }
}
