//! Jobs across webhooks, and the pause of all sending.

use crate::dashboard::Visitor;
use crate::support::*;

async fn run(api: &Api, fields: Value) -> u64 {
    let order = merged(json!({"since": LONG_AGO}), fields);
    let matched = api.post("jobs", merged(order.clone(), json!({"dryRun": true}))).await.expect(200)["matched"].clone();
    let job = api.post("jobs", order).await.expect(202);
    let done = api.wait_for(&format!("jobs/{}", job.id()), json!({"status": "finished"})).await["done"].clone();
    assert_eq!(done, matched);
    done.as_u64().unwrap()
}

#[apply(on_both_databases)]
async fn one_job_retries_resends_replays_or_cancels_for_every_merchant(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let (api, agent) = (&server.api, &server.api.as_role("support", None).await);
    for merchant in ["a", "b", "c"] {
        api.create_webhook(json!({"merchantId": merchant, "url": receiver.url(), "retrySchedule": []})).await;
        api.publish_all(["paid", "refund.made"].map(|name| json!({"merchantId": merchant, "type": name}))).await;
    }
    api.wait_for_list("deliveries?status=failed", 6).await;
    receiver.now_answer(200);
    assert_eq!(run(agent, json!({"action": "retry", "errorKind": "timeout"})).await, 0);
    assert_eq!(run(agent, json!({"action": "retry", "until": "2021-01-01T00:00:00Z"})).await, 0);
    assert_eq!(run(agent, json!({"action": "retry", "errorKind": "status", "eventType": "refund.*"})).await, 3);
    api.wait_for_list("deliveries?status=succeeded", 3).await;
    assert_eq!(run(&api.as_role("manage", Some("b")).await, json!({"action": "resend"})).await, 1);
    receiver.wait_for(10).await;

    let held = api.create_webhook(json!({"merchantId": "a", "status": "paused"})).await;
    assert_eq!(run(agent, json!({"action": "replay"})).await, 2);
    assert_eq!(run(agent, json!({"action": "cancel", "webhookId": held.id()})).await, 2);
    assert_eq!(
        (api.list("deliveries?status=cancelled").await.len(), api.list("jobs").await.len(), receiver.count()),
        (2, 6, 10)
    );
    api.post("jobs", json!({"action": "resend", "since": LONG_AGO, "errorKind": "dns"}))
        .await
        .expect_problem(422, "errorKind");

    let visitor = Visitor::as_role(api, "support", None).await;
    let form = |counted| [("action", "retry"), ("since", "2020-01-01T00:00"), ("counted", counted)];
    assert!(visitor.post("/jobs", &form("")).await.text.contains("3 deliveries match"));
    assert!(visitor.post("/jobs", &form("2")).await.text.contains("more now than were counted"));
    assert_eq!(visitor.post("/jobs", &form("3")).await.status, 303);
    api.wait_for_list("deliveries?status=succeeded", 6).await;
    let page = visitor.read(&format!("/webhooks/{}", held.id())).await;
    assert!(page.contains("Recover") && !page.contains("Signing secret") && !page.contains("Delete"));
}

#[apply(on_both_databases)]
async fn a_job_outlives_a_kill_and_ends_when_stopped(site: Site) {
    let mut server = site.payhook("api").start().await;
    server.api.publish_all(vec![json!({}); 2000]).await;
    for _ in 0..4 {
        server.api.create_webhook(json!({})).await;
    }
    let first = server.api.post("jobs", json!({"action": "replay", "since": LONG_AGO})).await.expect(202);
    let second = server.api.post("jobs", json!({"action": "cancel", "since": LONG_AGO})).await.expect(202);
    server.api.delete(&format!("jobs/{}", second.id())).await.expect(204);
    let stopped = server.api.get(&format!("jobs/{}", second.id())).await.expect(200);
    server.kill();
    let server = site.payhook("api").start().await;
    server.api.wait_for(&format!("jobs/{}", first.id()), json!({"status": "finished", "done": 8000})).await;
    assert_eq!(server.api.get(&format!("jobs/{}", second.id())).await.expect(200), stopped);
    assert_eq!(stopped["status"], "stopped");
    assert_eq!(site.sql().await.count("delivery_queue").await as u64, 8000 - stopped["done"].as_u64().unwrap());
}

#[apply(on_both_databases)]
async fn a_pause_holds_every_dispatcher_across_restarts(site: Site) {
    let (mut server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    site.payhook("pause").run().await.succeeded();
    eventually("the dispatcher to notice", async || server.stderr().contains("paused all sending")).await;
    let event = server.api.publish(json!({})).await;
    site.catch_up().await;
    server.restart().await;
    let api = &server.api;
    api.publish(json!({})).await;
    site.catch_up().await;
    assert_eq!((receiver.count(), api.get("sending").await.expect(200)), (0, json!({"paused": true})));
    api.delivery(event.delivery_id()).await.assert_has(json!({"waitingFor": "operator", "attempts": 0}));
    let visitor = Visitor::as_role(api, "read", Some(MERCHANT)).await;
    for page in ["", "/webhooks", "/deliveries", "/events", "/jobs", "/audit"] {
        assert!(visitor.read(page).await.contains("All sending is paused"), "{page}");
    }
    visitor.post("/sending", &[("paused", "false")]).await.expect(403);
    Visitor::with_key(api, ADMIN_KEY).await.post("/sending", &[("paused", "false")]).await;
    receiver.wait_for(2).await;
    assert!(site.payhook("resume").run().await.succeeded().contains("was not paused"));
}
