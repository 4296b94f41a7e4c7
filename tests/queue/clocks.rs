//! Nodes on PostgreSQL agree on the time whatever their own clocks say, and a clock that was wrong leaves no harm.

use chrono::Utc;

use crate::rig::*;
use crate::support::*;

#[track_caller]
fn assert_is_now(item: &Value, field: &str) {
    assert!((item.time(field) - Utc::now()).abs() < minutes(10), "{field} of {item}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_node_whose_clock_is_wrong_or_jumps_goes_by_the_databases() {
    let Some(site) = Site::postgres() else { return };
    let (Some(api_clock), Some(dispatcher_clock)) = (WrongClock::new(&site, "+3h"), WrongClock::new(&site, "-3h"))
    else {
        return;
    };
    let node = api_clock.on(site.payhook("api")).start().await;
    let _dispatcher = dispatcher_clock.on(site.payhook("dispatcher")).start().await;
    let receiver = Receiver::answering(200);
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    let later = node.api.publish(json!({"deliverAt": rfc3339(Utc::now() + minutes(60))})).await;

    for hours_ahead in [3, 6] {
        api_clock.set(&site, &format!("+{hours_ahead}h"));
        dispatcher_clock.set(&site, &format!("{:+}h", 2 * hours_ahead - 9));
        eventually("the node's own clock to be wrong", async || {
            let reply = node.api.post("events", Api::event(json!({}))).await;
            let event = reply.expect(202);
            assert_is_now(&event, "createdAt");
            assert_is_now(&node.api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await, "lastAttemptAt");
            let own_time = chrono::DateTime::parse_from_rfc2822(reply.header("date").unwrap()).unwrap();
            own_time.to_utc() > Utc::now() + minutes(60 * hours_ahead - 10)
        })
        .await;
    }
    assert_eq!(node.api.delivery(later.delivery_id()).await["status"], "pending");
}

/// Moves a node's injected clock, also backwards.
async fn set_hours_ahead(site: &Site, node: &Process, hours: i64) {
    let offset = (hours * 3_600_000).to_string();
    site.write("offset", &offset);
    let receipt = site.path(&format!("offset.{}", node.pid()));
    eventually("the node to take the time", async || std::fs::read_to_string(&receipt).is_ok_and(|it| it == offset))
        .await;
}

#[apply(on_both_databases)]
async fn a_clock_that_was_ahead_for_one_publish_stalls_nothing_and_misdates_nothing_else(site: Site) {
    let wrong = site.payhook("api").set("test-clock-file", site.write("offset", "0")).start().await;
    let (right, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = right.api.create_webhook(json!({"url": receiver.url(), "ordered": true, "status": "paused"})).await;
    right.api.publish(json!({"id": "1"})).await;
    set_hours_ahead(&site, &wrong, 3).await;
    wrong.api.publish(json!({"id": "2"})).await;
    set_hours_ahead(&site, &wrong, 0).await;
    for (node, id) in [(&right, "3"), (&wrong, "4"), (&right, "5")] {
        assert_is_now(&node.api.publish(json!({"id": id})).await, "createdAt");
        assert_is_now(&node.api.publish(json!({"merchantId": "other"})).await, "createdAt");
    }
    let outbox = "INSERT INTO payhook_outbox (merchant_id, id, type, data) VALUES ('acme', '6', 'paid', '{}')";
    site.sql().await.execute(outbox).await;
    right.api.wait_for_list("deliveries", 6).await;
    right.api.change_webhook(&webhook, json!({"status": "active"})).await;
    receiver.wait_for(6).await;
    assert_eq!(receiver.event_ids().concat(), "123456");

    // The same order holds for what is queued later.
    let late = Receiver::answering(200);
    let webhook = right.api.create_webhook(json!({"url": late.url(), "ordered": true, "status": "paused"})).await;
    for id in ["6", "2", "4", "1"] {
        act(&right.api, &webhook, "replay", json!({"eventId": id})).await.expect(202);
    }
    right.api.change_webhook(&webhook, json!({"status": "active"})).await;
    late.wait_for(4).await;
    assert_eq!(late.event_ids().concat(), "1246");
}

#[apply(on_both_databases)]
async fn a_retry_that_was_planned_by_a_clock_that_was_ahead_is_brought_forward_once(site: Site) {
    let server = site.payhook("serve").set("test-clock-file", site.write("offset", "0")).start().await;
    let receiver = Receiver::answering(500);
    server.api.create_webhook(json!({"url": receiver.url(), "retrySchedule": [60, 86_400, 86_400]})).await;
    set_hours_ahead(&site, &server, 3).await;
    let event = server.api.publish(json!({})).await;
    let scheduled = server.api.publish(json!({"deliverAt": rfc3339(Utc::now() + minutes(60))})).await;
    server.api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    set_hours_ahead(&site, &server, 0).await;
    let delivery = server.api.wait_for_delivery(event.delivery_id(), "retrying", 2).await;
    assert!(delivery.time("nextAttemptAt") > Utc::now() + minutes(20 * 60));
    let due = server.api.delivery(scheduled.delivery_id()).await.time("nextAttemptAt");
    assert!(due > Utc::now() + minutes(50) && due <= Utc::now() + minutes(60), "{due}");
}
