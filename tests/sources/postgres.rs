use super::{Broker, Message, numbered, traceparent};
use crate::rig::Pooler;
use crate::support::*;

/// The platform's own database, in a cluster of its own.
struct Platform {
    site: Site,
    cluster: Postgres,
}

impl Platform {
    async fn start() -> Option<Platform> {
        let cluster = Postgres::private()?;
        let site = Site::on(&cluster);
        site.sql().await.execute(&site.payhook("outbox ddl").without_settings().run().await.succeeded()).await;
        Some(Platform { site, cluster })
    }
}

fn insert(messages: &[Message]) -> String {
    let rows = messages.iter().map(|message| {
        let event: Value = message.body.parse().unwrap();
        let (id, kind) = (event["id"].as_str().unwrap_or_default(), event.text("type"));
        format!(
            "('{MERCHANT}', nullif('{id}', ''), '{kind}', '{}', '{}', '{}')",
            event["data"],
            message.key,
            traceparent()
        )
    });
    format!(
        "INSERT INTO payhook_outbox (merchant_id, id, type, data, ordering_key, traceparent) VALUES {}",
        Vec::from_iter(rows).join(",")
    )
}

impl Broker for Platform {
    async fn send(&self, messages: &[Message]) {
        self.site.sql().await.execute(&insert(messages)).await;
    }

    async fn go_down(&mut self) {
        self.cluster.crash();
    }

    async fn come_back(&mut self) {
        self.cluster.start();
    }

    async fn is_all_settled(&self) -> bool {
        self.site.sql().await.count("payhook_outbox").await == 0
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_event_is_stored_once_and_in_order_behind_pgbouncer() {
    let (Some(mut platform), Some(cluster)) = (Platform::start().await, Postgres::private()) else { return };
    let Some(pooler) = Pooler::in_front_of(&mut platform.site, "").await else { return };
    let mut site = Site::on(&cluster);
    site.set("source", &pooler.url);
    super::each_event_is_stored_once_and_in_order(site, &cluster, &mut platform).await;
}

#[apply(on_both_databases)]
async fn a_bad_message_is_set_aside_and_holds_up_nothing(mut site: Site) {
    let Some(platform) = Platform::start().await else { return };
    site.set("source", &platform.site.database_url);
    super::a_bad_message_is_set_aside_and_holds_up_nothing(site, &platform).await;
}

#[apply(on_both_databases)]
async fn a_row_that_commits_late_is_not_skipped_and_equal_rows_are_two_events(mut site: Site) {
    let Some(platform) = Platform::start().await else { return };
    let server = site.set("source", &platform.site.database_url).serve().await;
    let mut slow = platform.site.sql().await;
    slow.execute(&format!("BEGIN; {}", insert(&[numbered(0)]))).await;
    platform.send(&[numbered(1), numbered(1)]).await;
    server.api.wait_for_list("events", 2).await;
    slow.execute("COMMIT").await;
    server.api.wait_for_list("events", 3).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tls_and_a_password_work() {
    let Some(platform) = Platform::start().await else { return };
    let (authority, mut site) = (Authority::generate(), Site::sqlite());
    platform
        .site
        .sql()
        .await
        .execute("CREATE ROLE reader LOGIN PASSWORD 'p@ss'; GRANT SELECT, DELETE ON payhook_outbox TO reader")
        .await;
    platform.cluster.give_file("both.pem", &authority.issue("localhost").pem());
    platform.cluster.give_file("pg_hba.conf", "host all postgres all trust\nhostssl all reader all scram-sha-256\n");
    platform.cluster.configure("ssl = on\nssl_cert_file = 'both.pem'\nssl_key_file = 'both.pem'");
    platform.cluster.reload();
    let url = platform.site.database_url.replace("postgres@127.0.0.1", "reader:p%40ss@localhost");
    super::a_refusal_is_named_without_the_password(&url.replace("p%40ss", "hush"), "authentication failed").await;
    super::a_refusal_is_named_without_the_password(&format!("{url}?sslmode=verify-full"), "certificate").await;

    let root = site.write("root.pem", authority.pem());
    let server = site.set("source", format!("{url}?sslmode=verify-full")).set("ca-file", root).serve().await;
    platform.send(&[numbered(0)]).await;
    server.api.wait_for_list("events", 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_recipe_works() {
    let (Some(platform), Some(_)) = (Site::postgres(), needs_program("psql")) else { return };
    crate::manual::follow(Site::sqlite(), "sources.md", "PostgreSQL", &[("DATABASE", &platform.database_url)]).await;
}
