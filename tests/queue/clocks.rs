//! Nodes on PostgreSQL agree on the time whatever their own clocks say.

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
