//! One delivery that cannot be read, rendered or recorded never blocks its batch.

use crate::rig::*;
use crate::support::*;

/// Ten events that wait to be read and recorded together; the fourth has the id `bad`.
async fn batch(api: &Api, data: Value, bad_data: Value) -> Value {
    let event = |number| if number == 3 { json!({"id": "bad", "data": bad_data}) } else { json!({"data": data}) };
    api.publish_all((0..10).map(event)).await.swap_remove(3)
}

#[apply(on_both_databases)]
async fn one_that_cannot_be_rendered_fails_alone(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    server.api.create_webhook(json!({"url": receiver.url(), "provider": "qiwi"})).await;
    let payment = json!({"sum": {"currency": 643, "amount": 1}, "type": "IN", "account": "7", "txnId": "1"});
    let bad = batch(&server.api, payment, json!({"type": "IN"})).await;

    server.api.wait_for_list("deliveries?status=succeeded", 9).await;
    server.api.wait_for_delivery(bad.delivery_id(), "failed", 1).await;
    assert_eq!(server.api.attempts(bad.delivery_id()).await[0]["errorKind"], "render");
}

#[apply(on_both_databases)]
async fn one_that_cannot_be_recorded_waits_alone(site: Site) {
    let server = site.serve().await;
    let receiver = Receiver::scripted(|request| Answer::status(if request.event_id() == "bad" { 201 } else { 200 }));
    server.api.create_webhook(json!({"url": receiver.url()})).await;
    refuse_rows(&site, "webhook_deliveries", "NEW.response_status = 201").await;
    let bad = batch(&server.api, json!({}), json!({})).await;

    server.api.wait_for_list("deliveries?status=succeeded", 9).await;
    site.catch_up().await;
    assert_eq!(receiver.count(), 10, "it is not sent over and over");
    assert_eq!(server.api.delivery(bad.delivery_id()).await["status"], "pending");
}

#[apply(on_both_databases)]
async fn one_whose_event_is_gone_is_cancelled_alone(site: Site) {
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    node.api.create_webhook(json!({"url": receiver.url(), "ordered": true})).await;
    batch(&node.api, json!({}), json!({})).await;
    let mut sql = site.sql().await;
    assert_eq!(sql.execute("DELETE FROM events WHERE id = 'bad'").await, 1);

    let _dispatcher = site.payhook("dispatcher").start().await;
    wait_until_drained(&site).await;
    assert_eq!((receiver.count(), sql.count("webhook_deliveries WHERE status = 'cancelled'").await), (18, 2));
}

#[apply(on_both_databases)]
async fn a_webhook_whose_secrets_are_damaged_holds_up_no_other(site: Site) {
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    node.api.create_webhook(json!({"url": receiver.url(), "description": "damaged"})).await;
    node.api.create_webhook(json!({"url": receiver.url()})).await;
    node.api.publish_all(plain_events(10)).await;
    let mut sql = site.sql().await;
    sql.execute("UPDATE webhooks SET secrets = substr(secrets, 2) WHERE description = 'damaged'").await;

    let _dispatcher = site.payhook("dispatcher").start().await;
    eventually("the sound webhook's deliveries", async || sql.count("webhook_deliveries").await == 10).await;
    assert_eq!((receiver.count(), sql.count("delivery_queue").await), (10, 10));
}
