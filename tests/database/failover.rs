//! A real streaming standby.

use super::{assert_delivers, database_of, gauge, wait_for_readiness};
use crate::dashboard::Visitor;
use crate::rig::*;
use crate::support::*;

fn with_synchronous_standby(primary: &Postgres) -> Postgres {
    let standby = primary.standby();
    primary.configure("synchronous_standby_names = 'standby'");
    primary.reload();
    standby
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn after_a_failover_the_server_that_writes_is_found_by_name_or_among_several_hosts() {
    let Some(old) = Postgres::private() else { return };
    let (site, receiver) = (Site::on(&old), Receiver::answering(200));
    let (new, name) = (with_synchronous_standby(&old), Relay::to(&site));
    let hosts = format!("127.0.0.1:{},127.0.0.1:{},127.0.0.1:{}", unused_port(), new.port, old.port);
    let listed = format!("postgres://postgres@{hosts}/{}?target_session_attrs=read-write", database_of(&site));
    let by_name = site.payhook("serve").set("database-url", name.url()).start().await;
    let mut by_list = site.payhook("api").set("database-url", listed).start().await;
    let webhook = by_name.api.create_webhook(json!({"url": receiver.url(), "status": "paused"})).await;
    by_list.api.publish_all(plain_events(50)).await;
    let visitor = Visitor::with_key(&by_name.api, ADMIN_KEY).await;

    old.crash();
    new.promote();
    old.follow(&new);
    wait_for_readiness(&by_list.api, 200).await;
    wait_until_accepting(&by_list.api).await;
    by_list.api.change_webhook(&webhook, json!({"status": "active"})).await;
    eventually("the overview to say so", async || visitor.get("").await.text.contains("it cannot be written")).await;
    by_name.api.get("/readyz").await.expect_problem(503, "cannot be written");
    assert_eq!(gauge(&by_name.api, "database_writable").await, 0.0);
    assert_try_later(&by_name.api.post("events", Api::event(json!({}))).await);
    assert!(site.payhook("doctor").run().await.stdout.contains("point the URL at the primary"));
    by_list.stop().await;

    name.point_to(&[new.port]);
    wait_for_readiness(&by_name.api, 200).await;
    receiver.wait_for(50).await;
    assert_delivers(&by_name.api).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn commits_that_wait_for_a_standby_that_is_gone_stay_within_the_connection_limit() {
    let Some(primary) = Postgres::private() else { return };
    let mut site = Site::on(&primary);
    let standby = with_synchronous_standby(&primary);
    let (server, mut sql) = (site.set("database-connections", 4).serve().await, site.sql().await);
    standby.crash();
    for _ in 0..3 {
        let (publish, register) =
            (server.api.post("events", Api::event(json!({}))), server.api.try_create_webhook(json!({})));
        <[Reply; 2]>::from(tokio::join!(publish, register)).iter().for_each(assert_try_later);
        assert!(sql.count("pg_stat_activity WHERE application_name = 'payhook'").await <= 5);
    }
    assert!(sql.count("pg_stat_activity WHERE wait_event = 'SyncRep'").await <= 2);
    assert_eq!(sql.count("events").await, 0, "an event that a failover would lose is visible");
    server.api.get("/readyz").await.expect(503);

    standby.start();
    wait_until_accepting(&server.api).await;
    assert_delivers(&server.api).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn connections_that_are_slow_to_open_or_dropped_while_idle_cost_no_publish() {
    let Some(site) = Site::postgres() else { return };
    let relay = Relay::to(&site);
    relay.delay_connections(Duration::from_millis(2200));
    let server = site.payhook("serve").set("database-url", relay.url()).start().await;
    wait_for_readiness(&server.api, 200).await;
    assert_delivers(&server.api).await;

    relay.delay_connections(Duration::ZERO);
    outlast_a_second().await;
    relay.forget_connections();
    outlast_a_second().await;
    server.api.publish(json!({"id": "after-a-quiet-spell"})).await;
}

#[apply(on_both_databases)]
async fn only_an_events_own_content_makes_a_refusal_a_4xx(site: Site) {
    let node = site.payhook("api").start().await;
    let mut has_keys = "EXISTS (SELECT 1 FROM api_keys)";
    if site.is_postgres() {
        // A trigger's condition may hold no subquery.
        let function = format!("CREATE FUNCTION has_keys() RETURNS boolean LANGUAGE sql AS 'SELECT {has_keys}'");
        site.sql().await.execute(&function).await;
        has_keys = "has_keys()";
    }
    refuse_rows(&site, "events", &format!("NEW.type = 'bad' OR {has_keys}")).await;
    node.api.post("events", Api::event(json!({"type": "bad"}))).await.expect_problem(422, "refused");
    node.api.as_role("read", None).await;
    assert_try_later(&node.api.post("events", Api::event(json!({}))).await);
    let mut sql = site.sql().await;
    sql.execute("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES ('acme', 'paid', '{}')").await;
    eventually("a try at the row", async || node.stderr().contains("could not read the outbox")).await;
    assert_eq!(gauge(&node.api, "outbox_rows").await, 1.0);
    sql.execute("UPDATE payhook_outbox SET inserted_at = inserted_at - 600000").await;
    assert!((600.0..700.0).contains(&gauge(&node.api, "outbox_oldest_seconds").await));
    assert!(Visitor::with_key(&node.api, ADMIN_KEY).await.get("").await.text.contains("not being drained"));
    assert!(site.payhook("doctor").run().await.stdout.contains("FAIL  outbox"));

    if site.is_postgres() {
        let wraparound =
            "BEGIN IF NEW.type = 'late' THEN RAISE 'wraparound' USING ERRCODE = '54000'; END IF; RETURN NEW; END";
        sql.execute(&format!(
            "CREATE OR REPLACE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ {wraparound} $$"
        ))
        .await;
        assert_try_later(&node.api.post("events", Api::event(json!({"type": "late"}))).await);
        node.api.wait_for_list("events", 1).await;
    }
}
