//! Long work finishes by itself after `kill -9`.

use crate::support::*;

const BACKLOG: usize = 6000;

/// Kills the node once the request's job has taken a step.
async fn kill_during(node: &mut Process, site: &Site, request: reqwest::RequestBuilder) {
    let (request, mut sql) = (tokio::spawn(Reply::try_to(request)), site.sql().await);
    eventually("the job to begin", async || sql.count("payhook_jobs WHERE steps > 0").await == 1).await;
    node.kill();
    request.abort();
}

#[apply(on_both_databases)]
async fn switching_order_on_survives_a_crash_and_sends_nothing_out_of_order(site: Site) {
    let (mut node, receiver) = (site.payhook("api").start().await, Receiver::answering(500));
    let webhook = node.api.create_webhook(json!({"url": receiver.url(), "status": "paused"})).await;
    let events = node.api.publish_all((0..BACKLOG).map(|n| json!({"orderingKey": (n / 3000).to_string()}))).await;
    let change = json!({"ordered": true, "status": "active"});
    let change = node.api.json_request("PATCH", &format!("webhooks/{}", webhook.id()), change);
    kill_during(&mut node, &site, change).await;
    // Back to the job's start, where it is held for long enough to see that nothing is sent.
    let mut sql = site.sql().await;
    let start =
        r#"{"webhook_number":1,"ordered":true,"status":"pending","after":"00000000-0000-0000-0000-000000000000"}"#;
    sql.execute(&format!(
        "UPDATE payhook_jobs SET owner = 'acme', steps = 0, state = '{start}'; UPDATE webhooks SET reorderings = 1"
    ))
    .await;
    hold_jobs(&mut sql, MERCHANT).await;

    let (_dispatcher, ()) = tokio::join!(site.payhook("dispatcher").start(), node.restart());
    site.catch_up().await;
    assert_eq!((receiver.count(), waiting_for(&node.api, &events[0]).await), (0, json!("order")));
    free_jobs(&mut sql).await;
    receiver.wait_for(2).await;
    site.catch_up().await;
    assert_eq!(sorted(receiver.event_ids()), [events[0].id(), events[3000].id()]);
    assert_eq!(sql.count("delivery_queue WHERE ordering_key IS NULL").await, 0);
}

#[apply(on_both_databases)]
async fn a_replay_survives_a_crash_and_its_repeat_gets_the_whole_count(site: Site) {
    let mut node = site.payhook("api").start().await;
    let api = node.api.clone();
    api.publish_all(vec![json!({}); BACKLOG]).await;
    let path = format!("webhooks/{}/replay", api.create_webhook(json!({"status": "paused"})).await.id());
    let replay = || api.json_request("POST", &path, json!({"since": LONG_AGO})).header("idempotency-key", "k");
    kill_during(&mut node, &site, replay()).await;

    node.restart().await;
    api.wait_for("stats", json!({"backlog": BACKLOG})).await;
    assert_eq!(Reply::to(replay()).await.expect(202)["replayed"], BACKLOG);
}

#[apply(on_both_databases)]
async fn a_merchants_jobs_run_one_after_another_on_any_nodes(site: Site) {
    let (first, second) = tokio::join!(site.payhook("api").start(), site.payhook("api").start());
    first.api.publish_all(vec![json!({}); 2000]).await;
    let webhook = first.api.create_webhook(json!({"status": "paused"})).await;
    let replays =
        [&first, &second, &first, &second].map(|node| act(&node.api, &webhook, "replay", json!({"since": LONG_AGO})));
    let replies = futures_util::future::join_all(replays).await;
    assert_eq!(sorted(replies.iter().map(|reply| reply.expect(202)["replayed"].as_u64().unwrap())), [0, 0, 0, 2000]);
}
