//! What the hot path may cost, so that nothing adds a statement, a commit or a row to it unseen.

use std::collections::BTreeMap;

use crate::support::*;

/// Statements, commits and rows inserted in bulk.
type Cost = [u64; 3];

/// Each run of one kind of work that the process has logged, in order.
fn runs(process: &Process, work: &str) -> Vec<Cost> {
    let (mut order, mut costs) = (Vec::new(), BTreeMap::<u64, Cost>::new());
    for line in process.stderr().lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        let Some(run) = line["span"]["run"].as_u64().filter(|_| line["span"]["work"] == work) else { continue };
        order.extend((!costs.contains_key(&run)).then_some(run));
        let [statements, commits, rows] = costs.entry(run).or_default();
        *statements += u64::from(line["message"] == "ran a statement");
        *commits += u64::from(line["message"] == "committed");
        *rows += line["rows"].as_u64().unwrap_or(0);
    }
    order.iter().map(|run| costs[run]).collect()
}

async fn wait_for_runs(process: &Process, work: &str, expected: &[Cost]) {
    eventually(&format!("{work} to cost {expected:?}"), async || match runs(process, work) {
        found if found == expected => Ok(()),
        found => Err(format!("{found:?}")),
    })
    .await;
}

#[apply(on_both_databases)]
async fn publishing_and_recording_keep_to_their_budgets(mut site: Site) {
    site.set("log-level", "trace").set("log-format", "json");
    let (node, dispatcher) = (site.payhook("api").start().await, site.payhook("dispatcher").start().await);
    let (receiver, publisher) = (Receiver::answering(200), node.api.as_role("publish", None).await);
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    let other = node.api.create_webhook(json!({"merchantId": "other"})).await;
    site.catch_up().await;
    for id in ["cold", "warm", "beside-a-change"] {
        let event = publisher.publish(json!({"id": id, "references": ["r"]})).await;
        node.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
        if id == "warm" {
            node.api.change_webhook(&other, json!({"description": "changed"})).await;
        }
    }
    // The event and its delivery, and for the commit its references, its wake-up and its counts.
    let statements = if site.is_postgres() { 1 } else { 6 };
    wait_for_runs(&node, "publish", &[[statements, 1, 5]; 3]).await;
    // The key and the merchant's webhooks, for the cold one alone.
    wait_for_runs(&node, "route", &[[2, 0, 0]]).await;
    // The lease, the queue and the webhook's health; then the delivery with its attempt, and the counts.
    wait_for_runs(&dispatcher, "record", &[[5, 1, 2]; 3]).await;
    // The due work, and the webhook if it is new to the dispatcher.
    assert!(runs(&dispatcher, "read").iter().all(|cost| matches!(cost, [1 | 2, 0, 0])));
    assert!(runs(&dispatcher, "claim").iter().all(|cost| *cost == [1, 1, 0]));
    assert_eq!(site.sql().await.count("lanes WHERE owner = 0").await, 0);
}

#[apply(on_both_databases)]
async fn a_dry_run_costs_what_matches_and_little_for_the_other_webhooks(mut site: Site) {
    site.set("log-level", "trace").set("log-format", "json");
    let node = site.payhook("api").start().await;
    add_deleted_webhooks(&site, &node.api, "idle", 3000).await;
    site.sql().await.execute("UPDATE webhooks SET status = 'active'").await;
    node.api.create_webhook(json!({})).await;
    node.api.publish(json!({})).await;
    for (action, matched) in [("cancel", 1), ("retry", 0), ("recover", 0)] {
        let order = json!({"action": action, "since": LONG_AGO, "dryRun": true});
        let request = node.api.json_request("POST", "jobs", order).header("x-request-id", action);
        assert_eq!(Reply::to(request).await.expect(200)["matched"], matched);
        let own = format!(r#""request_id":"{action}""#);
        let count =
            |message: &str| node.stderr().lines().filter(|line| line.contains(&own) && line.contains(message)).count();
        eventually("the log", async || count("answered a request") == 1).await;
        assert!((1..40).contains(&count("ran a statement")), "{action}: {}", count("ran a statement"));
    }
}
