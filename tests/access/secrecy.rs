//! No secret or key is in the database, logs, metrics or errors in the clear.

use base64::prelude::*;

use crate::support::*;

/// Every byte of the database: SQLite's files, or each row of each PostgreSQL table as text.
async fn database_bytes(site: &Site) -> Vec<u8> {
    if !site.is_postgres() {
        return ["payhook.db", "payhook.db-wal"]
            .map(|file| std::fs::read(site.path(file)).unwrap_or_default())
            .concat();
    }
    let (mut sql, mut text) = (site.sql().await, String::new());
    for table in sql.rows("SELECT tablename FROM pg_tables WHERE schemaname = 'public'").await {
        text += &sql.rows(&format!("SELECT t::text FROM {} t", table[0])).await.concat().concat();
    }
    text.into_bytes()
}

#[track_caller]
fn assert_hidden(place: &str, bytes: &[u8], secrets: &[&str]) {
    let text = String::from_utf8_lossy(bytes);
    for secret in secrets {
        let base64 = BASE64_STANDARD_NO_PAD.encode(secret);
        for form in [secret, &hex::encode(secret)[..], &base64[..base64.len() - 1]] {
            assert!(!text.contains(form), "{secret} is in {place} as {form}");
        }
    }
}

#[apply(on_both_databases)]
async fn no_secret_or_key_is_in_the_database_logs_metrics_or_errors(mut site: Site) {
    let server = site.set("log-level", "trace").serve().await;
    let (api, receiver) = (&server.api, Receiver::answering(500));
    let generated_key = api.post("keys", json!({"role": "publish"})).await.expect(201);
    let imported = json!({"role": "manage", "merchantId": MERCHANT, "key": "imported-key-0123456789"});
    api.post("keys", &imported).await.expect(201);
    let merchant = api.with_key("imported-key-0123456789");

    let mut webhooks = Vec::new();
    let closed = format!("http://127.0.0.1:{}/", unused_port());
    for url in [&receiver.url(), &closed, "http://nowhere.test/"] {
        let url = format!("{}?token=query-token", url.replace("://", "://shop:url-password@"));
        let fields = json!({"url": url, "headers": {"X-Token": "header-token"}, "retrySchedule": [0]});
        webhooks.push(merchant.create_webhook(fields).await);
    }
    let path = format!("webhooks/{}", webhooks[0].id());
    let rotation = json!({"secret": "imported-secret", "overlapSeconds": 600});
    merchant.post(&format!("{path}/secret/rotate"), rotation).await.expect(200);
    api.with_key(generated_key.text("key")).publish(json!({"data": {"note": "plainly-stored"}})).await;
    let failed = merchant.wait_for_list("deliveries?status=failed", 3).await;

    let mut answers = String::new();
    for refused in [
        api.post("keys", &imported).await,
        api.post("keys", json!({"role": "read", "key": "imported-key-0123456789 \u{1}"})).await,
        api.with_key("mistyped-key-0123456789").get("events").await,
        api.try_create_webhook(json!({"provider": "standard", "secret": "imported-secret"})).await,
        api.try_create_webhook(json!({"url": "ftp://shop:url-password@shop.example/?token=query-token"})).await,
        api.try_create_webhook(json!({"headers": "X-Token: header-token"})).await,
        api.try_create_webhook(json!({"secret": 4_242_424_242_424_242_u64})).await,
        api.post("webhooks", r#"{"secret": "imported-secret" oops"#).await,
        api.post(&format!("{path}/secret/rotate"), json!("imported-secret")).await,
        api.get("events?key=mistyped-key-0123456789").await,
    ] {
        assert!((400..500).contains(&refused.status), "{refused:?}");
        answers += &refused.text;
    }
    answers += &failed.iter().map(|delivery| delivery.text("error")).collect::<String>();
    let (metrics, alerts) = (api.get("/metrics").await, api.get("events?merchantId=_operator").await);

    let basic = BASE64_STANDARD.encode("shop:url-password");
    let mut secrets = vec![
        ADMIN_KEY,
        MASTER_KEY,
        generated_key.text("key"),
        "imported-key-0123456789",
        "mistyped-key-0123456789",
        "imported-secret",
        "4242424242424242",
        "header-token",
        "url-password",
        &basic,
    ];
    secrets.extend(webhooks.iter().map(|webhook| webhook.text("secret")));
    let database = database_bytes(&site).await;
    assert!(String::from_utf8_lossy(&database).contains("plainly-stored"), "the search sees nothing");
    assert_hidden("the database", &database, &secrets);

    // A URL's query is stored, since its owner reads it back, but is shown nowhere else.
    secrets.push("query-token");
    let logs = server.stdout() + &server.stderr();
    assert!(logs.contains(failed[0].id()), "the search sees nothing");
    for (place, text) in [("logs", logs), ("metrics", metrics.text), ("errors", answers), ("alerts", alerts.text)] {
        assert_hidden(place, text.as_bytes(), &secrets);
    }
}

#[tokio::test]
async fn help_shows_no_secret_from_the_environment() {
    let site = Site::sqlite();
    let help = site.payhook("serve --help").set("database-url", "postgres://app:db-password@localhost/app");
    let help = help.set("proxy", "http://app:proxy-password@localhost:1").run().await.succeeded();
    assert!(help.contains("PAYHOOK_DATABASE_URL"));
    assert_hidden("the help", help.as_bytes(), &[ADMIN_KEY, MASTER_KEY, "db-password", "proxy-password"]);
}
