//! What a test suite's churn leaves behind, made quickly.

use super::{Api, Fields, Site, json};

/// Copies a merchant's one deleted webhook, whose secrets are never read again.
pub async fn add_deleted_webhooks(site: &Site, api: &Api, merchant: &str, count: usize) {
    let webhook = api.create_webhook(json!({"merchantId": merchant})).await;
    api.delete(&format!("webhooks/{}", webhook.id())).await.expect(204);
    let id = if site.is_postgres() { "gen_random_uuid()" } else { "randomblob(16)" };
    let columns = "merchant_id, version, status, unlisted, provider, url, events, ordered, max_concurrency, secrets";
    let copies = format!(
        "WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < {count})
         INSERT INTO webhooks (number, id, {columns}) SELECT 1000000 + n, {id}, {columns} FROM webhooks, copies WHERE status = 'deleted'"
    );
    site.sql().await.execute(&copies).await;
}
