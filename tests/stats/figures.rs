//! Figures that must agree with the lists.

use crate::dashboard::Visitor;
use crate::support::*;

#[apply(on_both_databases)]
async fn a_delivery_counts_once_and_no_percentile_passes_the_slowest_attempt(site: Site) {
    let (server, gate) = (site.serve().await, Gate::closed());
    let (api, receiver) = (&server.api, Receiver::behind(&gate));
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [], "timeoutMs": 1010})).await;
    let event = api.publish(json!({})).await;
    api.wait_for_delivery(event.delivery_id(), "failed", 1).await;
    let slowest = api.attempts(event.delivery_id()).await[0]["durationMs"].as_u64().unwrap();
    let totals = async |attempts: u32| {
        eventually("the totals", async || {
            Some(api.get("stats").await.expect(200)["totals"].clone()).filter(|totals| totals["attempts"] == attempts)
        })
        .await
    };
    assert!(totals(1).await["latency"]["p99Ms"].as_u64().unwrap() <= slowest);
    gate.open();
    api.post_empty(&format!("webhooks/{}/retry", webhook.id())).await.expect(202);
    totals(2).await.assert_has(json!({"succeeded": 1, "failed": 0, "failedAttempts": 1}));
}

#[apply(on_both_databases)]
async fn the_overview_shows_retries_and_leads_with_what_doctor_fails_on(site: Site) {
    let (server, receiver) = (site.payhook("api").start().await, Receiver::answering(500));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    server.api.publish(json!({})).await;
    let visitor = Visitor::with_key(&server.api, ADMIN_KEY).await;
    let page = visitor.read("").await;
    assert!(page.contains("notice bad") && page.contains("dispatcher") && !page.contains("notice good"), "{page}");
    let _dispatcher = site.payhook("dispatcher").start().await;
    eventually("a bar", async || visitor.read("").await.contains(r#"class="series warn" d="M"#)).await;
}

#[apply(on_both_databases)]
async fn the_error_rates_of_the_lists_agree_with_the_figures(site: Site) {
    let (server, failing, healthy) = (site.serve().await, Receiver::answering(500), Receiver::answering(200));
    let api = &server.api;
    api.create_webhook(json!({"url": failing.url(), "retrySchedule": []})).await;
    let deleted = api.create_webhook(json!({"url": healthy.url()})).await;
    api.publish(json!({})).await;
    eventually("two attempts", async || api.get("stats").await.expect(200)["totals"]["attempts"] == 2).await;
    api.delete(&format!("webhooks/{}", deleted.id())).await.expect(204);

    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    let merchants = visitor.read("/merchants").await;
    assert!(merchants.contains(">50%<") && merchants.contains("of 2 tried"), "{merchants}");
    let webhooks = visitor.read("/webhooks").await;
    assert!(webhooks.contains(">100%<") && webhooks.contains("of 1 tried"), "{webhooks}");
}
