//! First start, migrations, the admin and master keys, and settings that are wrong.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

const OTHER_MASTER_KEY: &str = "BwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwcHBwc=";

/// `payhook serve` as a newcomer runs it, but on a free port.
fn with_no_set_up(site: &Site, command: &str) -> Launch {
    let settings = ["database-url", "data-dir", "admin-key", "master-key"];
    settings.into_iter().fold(site.payhook(command).without_dev(), Launch::unset)
}

/// The word of `output` that the API takes as a key.
async fn printed_key(api: &Api, output: &str) -> Option<String> {
    let words = output.split(|c: char| !c.is_ascii_alphanumeric() && !"_-".contains(c));
    for word in words.filter(|word| word.len() >= 16) {
        if api.with_key(word).get("keys").await.status == 200 {
            return Some(word.to_owned());
        }
    }
    None
}

#[tokio::test]
async fn a_first_start_needs_no_set_up_and_prints_the_admin_key_once() {
    let site = Site::sqlite();
    let mut server = with_no_set_up(&site, "serve").start().await;
    eventually("what to do next", async || server.stdout().contains("curl")).await;
    let greeting = server.stdout();
    let key = printed_key(&server.api, &greeting).await.expect(&greeting);
    let admin = server.api.with_key(&key);
    let webhook = admin.create_webhook(json!({"url": "https://shop.example/hook"})).await;

    let data_dir = site.path("payhook-data");
    let files: Vec<_> = std::fs::read_dir(&data_dir).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(files.len() >= 2, "{files:?}");
    for path in files.iter().chain([&data_dir]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "others can read {path:?}");
    }

    server.restart().await;
    let secret = admin.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200);
    assert_eq!(secret["secret"], webhook["secret"]);
    assert_eq!(admin.list("keys").await.len(), 1);
    assert!(!server.stdout()[greeting.len()..].contains(&key) && !server.stderr().contains(&key));
}

#[tokio::test]
async fn processes_that_first_start_together_agree_on_the_generated_keys() {
    let site = Site::sqlite();
    let start = |command| with_no_set_up(&site, command).set("dev", true).start();
    let (first, second, dispatcher) = tokio::join!(start("api"), start("api"), start("dispatcher"));
    let output = async || [&first, &second, &dispatcher].map(Process::stdout).concat();
    let key = eventually("the admin key", async || printed_key(&first.api, &output().await).await).await;
    assert_eq!(second.api.with_key(&key).list("keys").await.len(), 1);

    let receiver = Receiver::answering(200);
    let webhook = first.api.with_key(&key).create_webhook(json!({"url": receiver.url()})).await;
    second.api.with_key(&key).publish(json!({})).await;
    assert!(receiver.wait_for(1).await[0].is_signed_with(webhook.text("secret")));
}

#[apply(on_both_databases)]
async fn processes_started_together_migrate_safely(site: Site) {
    let start = |command| site.payhook(command).start();
    let migrate = || site.payhook("migrate").run();
    let (api, _serve, _dispatcher, first, second) =
        tokio::join!(start("api"), start("serve"), start("dispatcher"), migrate(), migrate());
    first.succeeded();
    second.succeeded();

    let receiver = Receiver::answering(200);
    api.api.create_webhook(json!({"url": receiver.url()})).await;
    let event = api.api.publish(json!({})).await;
    api.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
}

#[apply(on_both_databases)]
async fn migrate_makes_the_tables_and_can_be_run_again(site: Site) {
    site.payhook("migrate").run().await.succeeded();
    site.payhook("migrate").run().await.succeeded();
    let mut sql = site.sql().await;
    for table in ["webhooks", "events", "webhook_deliveries", "delivery_attempts", "payhook_outbox"] {
        assert_eq!(sql.count(table).await, 0);
    }
}

#[apply(on_both_databases)]
async fn a_wrong_master_key_stops_the_start_and_harms_nothing(site: Site) {
    let mut server = site.serve().await;
    let webhook = server.api.create_webhook(json!({})).await;
    server.stop().await;

    for command in ["serve", "api", "dispatcher"] {
        let said =
            site.payhook(command).set("master-key", OTHER_MASTER_KEY).run().await.failed_with("PAYHOOK_MASTER_KEY");
        assert!(!said.contains(OTHER_MASTER_KEY));
    }
    site.payhook("serve").unset("master-key").run().await.failed_with("PAYHOOK_MASTER_KEY");

    server.restart().await;
    let secret = server.api.get(&format!("webhooks/{}/secret", webhook.id())).await.expect(200);
    assert_eq!(secret["secret"], webhook["secret"]);
}

#[tokio::test]
async fn postgres_needs_a_master_key() {
    let Some(site) = Site::postgres() else { return };
    site.payhook("serve").unset("master-key").run().await.failed_with("PAYHOOK_MASTER_KEY");
}

#[tokio::test]
async fn a_wrong_setting_stops_the_start_and_is_named() {
    let site = Site::sqlite();
    let taken = Receiver::answering(200);
    let taken_address = format!("127.0.0.1:{}", taken.port());
    let not_pem = site.write("not.pem", "hello");
    for (setting, value, cause) in [
        ("admin-key", "too-short", "16"),
        ("master-key", "bm90IDMyIGJ5dGVz", "32 bytes"),
        ("master-key", "not base64!", "PAYHOOK_MASTER_KEY"),
        ("database-url", "mysql://127.0.0.1/payhook", "postgres://"),
        ("listen", "nonsense", "--listen"),
        ("listen", &taken_address, &taken_address),
        ("allow-networks", "10.0.0.0/40", "--allow-networks"),
        ("lease-seconds", "0", "--lease-seconds"),
        ("max-in-flight", "0", "--max-in-flight"),
        ("database-connections", "0", "--database-connections"),
        ("egress-ranges", "everywhere", "--egress-ranges"),
        ("source-address", "nowhere", "--source-address"),
        ("proxy", "not a url", "--proxy"),
        ("ca-file", "missing.pem", "missing.pem"),
        ("ca-file", &not_pem, "not.pem"),
    ] {
        let said = site.payhook("serve").set(setting, value).run().await.failed_with(cause);
        assert!(!setting.ends_with("-key") || !said.contains(value), "{said}");
    }
}

#[tokio::test]
async fn the_test_settings_need_dev() {
    let site = Site::sqlite();
    for setting in ["test-clock-file", "test-hosts-file"] {
        site.payhook("serve").without_dev().set(setting, site.write("file", "0")).run().await.failed_with("--dev");
    }
}

#[tokio::test]
async fn an_unreachable_database_stops_migrate_without_showing_its_password() {
    let site = Site::sqlite();
    let url = format!("postgres://payhook:hunter2@127.0.0.1:{}/payhook", unused_port());
    let said = site.payhook("migrate").set("database-url", url).run().await.failed_with("database");
    assert!(!said.contains("hunter2"), "{said}");
}
