//! Databases and roles that are not as they come.

use super::{assert_delivers, database_of, new_role};
use crate::rig::*;
use crate::support::*;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn payhook_sets_what_it_needs_whatever_the_database_has() {
    for behind_pooler in [false, true] {
        let Some(mut site) = Site::postgres() else { return };
        let settings = [
            "default_transaction_isolation = serializable",
            "statement_timeout = 300",
            "timezone = 'Asia/Kathmandu'",
            "enable_indexscan = off",
        ];
        let script = settings.map(|setting| format!("ALTER DATABASE {} SET {setting};", database_of(&site))).concat();
        let mut sql = site.sql().await;
        sql.execute(&format!("{script} CREATE PUBLICATION capture FOR ALL TABLES")).await;
        let _pooler = if behind_pooler { Pooler::in_front_of(&mut site, "").await } else { None };
        let (server, receiver) = (site.serve().await, Receiver::answering(200));
        let register = (0..30).map(|n| server.api.create_webhook(json!({"merchantId": n.to_string()})));
        futures_util::future::join_all(register).await;
        server.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
        let events = server.api.publish_all(plain_events(40)).await;
        receiver.wait_for(40).await;
        assert_eq!(receiver.event_ids(), ids(&events));

        sql.execute("BEGIN; LOCK events").await;
        tokio::join!(server.api.publish(json!({})), async {
            outlast_a_second().await;
            sql.execute("COMMIT").await
        });
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_role_with_only_rights_on_tables_runs_it_and_one_with_less_is_told_what_it_lacks() {
    let Some(site) = Site::postgres() else { return };
    let ((role, url), mut sql) = (new_role(&site).await, site.sql().await);
    let as_role = |command| site.payhook(command).set("database-url", &url);
    sql.execute("REVOKE CREATE ON SCHEMA public FROM PUBLIC").await;
    let said = as_role("serve").run().await.failed_with("CREATE SCHEMA NAME AUTHORIZATION ROLE");
    assert!(!said.contains("at line"), "{said}");

    site.payhook("migrate").run().await.succeeded();
    sql.execute(&format!("GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}")).await;
    let server = as_role("serve").start().await;
    assert_delivers(&server.api).await;
    as_role("doctor").run().await.succeeded();

    // Every table that the migrations make is looked at.
    sql.execute(&format!("REVOKE DELETE ON ALL TABLES IN SCHEMA public FROM {role}")).await;
    let report = as_role("doctor").run().await.stdout;
    let tables = sql
        .rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public' AND tablename <> 'payhook_migrations'")
        .await;
    assert!(tables.concat().iter().all(|table| report.contains(table)), "{report}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_schema_made_later_gets_no_second_installation() {
    let Some(site) = Site::postgres() else { return };
    let (mut server, mut sql) = (site.serve().await, site.sql().await);
    let webhook = server.api.create_webhook(json!({})).await;
    sql.execute("CREATE SCHEMA postgres").await;
    server.restart().await;
    server.api.get(&format!("webhooks/{}", webhook.id())).await.expect(200);

    let elsewhere =
        site.payhook("serve").set("database-url", format!("{}?options=-csearch_path%3Dpostgres", site.database_url));
    elsewhere.clone().run().await.failed_with("tables are in the schema public");
    assert_eq!(sql.count("pg_tables WHERE schemaname = 'postgres'").await, 0);
    sql.execute("CREATE TABLE postgres.payhook_migrations (version BIGINT PRIMARY KEY)").await;
    elsewhere.start().await.api.get(&format!("webhooks/{}", webhook.id())).await.expect(404);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn two_poolers_behind_one_port_and_a_search_path_in_the_url_leave_nothing_behind() {
    let Some(mut site) = Site::postgres() else { return };
    let Some(first) = Pooler::in_front_of(&mut site, "default_pool_size = 1").await else { return };
    let Some(second) = Pooler::in_front_of(&mut site, "default_pool_size = 1").await else { return };
    let (balancer, mut sql) = (Relay::to(&site), site.sql().await);
    balancer.point_to(&[first.port, second.port]);
    sql.execute("CREATE SCHEMA payhook").await;
    site.set("database-url", balancer.url() + "?options=-csearch_path%3Dpayhook");
    for setting in ["auto", "transaction"] {
        let server = site.payhook("serve").set("database-pooler", setting).start().await;
        assert_delivers(&server.api).await;
        assert!(server.stderr().contains("transaction pooler"));
    }
    assert_eq!((sql.count("payhook.events").await, sql.count("pg_tables WHERE schemaname = 'public'").await), (2, 0));
    for pooler in [&first, &second] {
        let left =
            "SELECT current_setting('enable_seqscan'), current_schema(), (SELECT count(*) FROM pg_prepared_statements)";
        assert_eq!(Sql::connect(&pooler.url).await.rows(left).await, [["on", "public", "0"]]);
    }
    let other = site.payhook("migrate").set("database-url", balancer.url() + "?options=-cwork_mem%3D1MB");
    other.run().await.failed_with("ALTER ROLE");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn another_encoding_is_named_and_is_not_the_publishers_fault() {
    let Some(cluster) = Postgres::private() else { return };
    let mut site = Site::on(&cluster);
    site.sql().await.execute("CREATE DATABASE latin TEMPLATE template0 ENCODING 'LATIN1'").await;
    let server = site.set("database-url", cluster.url("latin")).serve().await;
    assert_try_later(&server.api.post("events", Api::event(json!({"data": {"name": "Чайная"}}))).await);
    assert!(server.stderr().contains("its encoding is LATIN1"));
    assert!(site.payhook("doctor").run().await.stdout.contains("ENCODING 'UTF8'"));
}

#[apply(on_both_databases)]
async fn the_statements_that_a_process_of_format_1_depends_on_fail(site: Site) {
    site.payhook("migrate").run().await.succeeded();
    for statement in [
        "SELECT config_version FROM payhook_state",
        "SELECT id FROM api_keys WHERE hash IS NULL",
        "SELECT kind FROM dashboard_passes WHERE hash IS NULL",
        "SELECT id FROM webhooks WHERE NOT hidden",
        "SELECT webhook_numbers FROM merchant_erasures",
        "SELECT entries FROM stats_journal",
        "UPDATE dispatchers SET lanes = 0",
    ] {
        assert!(site.sql().await.try_execute(statement).await.is_err(), "{statement}");
    }
}
