//! Work that runs the hot queries and every list.

use super::wait_for_plan_of;
use crate::dashboard::Visitor;
use crate::shapes::{acknowledge, fetch, save_version, set_parent};
use crate::support::*;

pub async fn do_everything(site: &Site, api: &Api, clock: &Clock) {
    // Enough of one type for a search to take its other way.
    api.publish_all(vec![json!({"type": "common", "data": {}}); 2100]).await;
    api.put("merchants/acme", json!({"alertEmails": ["dev@shop.example"]})).await.expect(200);
    let (webhook, event) = publish_and_deliver(site, api, clock).await;
    shape_and_pull(api).await;
    read_every_list(api, &webhook, &event).await;
    api.delete(&format!("keys/{}", api.list("keys").await[0].id())).await.expect(204);
    clock.advance(days(40)).await;
    wait_for_plan_of(site, "DELETE FROM payhook_outbox_rejected WHERE uid").await;
    wait_for_plan_of(site, "DELETE FROM dashboard_passes WHERE token_hash").await;
    wait_for_plan_of(site, "UPDATE lanes SET owner = 0, due_at = (").await;
    api.delete("merchants/acme").await.expect(202);
    api.get("events").await.expect(200);
    eventually("the erasure to end", async || api.delete("merchants/acme").await.status == 404).await;
}

async fn publish_and_deliver(site: &Site, api: &Api, clock: &Clock) -> (Value, Value) {
    let receiver = Receiver::scripted(|request| Answer::status(if request.event_id() == "a1" { 500 } else { 200 }));
    let fields = json!({"url": receiver.url(), "retrySchedule": [60], "filter": {"amount": 100}});
    let webhook = api.create_webhook(merged(fields.clone(), json!({"ordered": true}))).await;
    let publisher = api.as_role("publish", Some(MERCHANT)).await;
    let events = publisher.publish_all(["a1", "a2", "a3"].map(|id| json!({"id": id, "orderingKey": "a"}))).await;
    let keyed = || api.json_request("POST", "events", Api::event(json!({}))).header("idempotency-key", "once");
    let unnamed = Reply::to(keyed()).await.expect(202);
    Reply::to(keyed()).await.expect(200);
    api.post("events", Api::event(json!({"id": unnamed.id()}))).await.expect(200);
    api.publish(json!({"data": {"amount": 100, "padding": "x".repeat(5000)}})).await;
    let rows = "('acme', 'paid', '{}'), ('acme', NULL, NULL)";
    site.sql().await.execute(&format!("INSERT INTO payhook_outbox (merchant_id, type, data) VALUES {rows}")).await;
    api.wait_for_list("outbox/rejected", 1).await;
    api.wait_for_delivery(events[0].delivery_id(), "retrying", 1).await;
    wait_for_plan_of(site, "SET due_at = NULL WHERE id").await;
    api.post_empty(&format!("deliveries/{}/cancel", events[2].delivery_id())).await.expect(200);
    let path = format!("webhooks/{}", webhook.id());
    api.change_webhook(&webhook, json!({"ordered": false})).await;
    api.change_webhook(&webhook, json!({"ordered": true})).await;
    clock.advance(minutes(2)).await;
    api.wait_for_delivery(events[0].delivery_id(), "failed", 2).await;
    api.post_empty(&format!("{path}/retry")).await.expect(202);
    let batch = json!({"events": [Api::event(json!({}))]});
    Reply::to(api.json_request("POST", "events/batch", batch).header("idempotency-key", "once")).await.expect(202);
    Reply::to(api.request("POST", &format!("{path}/secret/rotate")).header("idempotency-key", "once"))
        .await
        .expect(200);
    api.post_empty(&format!("{path}/test?wait=true")).await.expect(200);
    let late = api.create_webhook(fields).await;
    api.post(&format!("webhooks/{}/replay", late.id()), json!({"since": "2020-01-01T00:00:00Z"})).await.expect(202);
    api.change_webhook(&late, json!({"status": "disabled"})).await;
    for fields in [
        json!({"action": "recover", "webhookId": late.id(), "resume": true}),
        json!({"action": "retry", "errorKind": "status"}),
        json!({"action": "recover", "webhookId": webhook.id()}),
        json!({"action": "resend", "merchantId": MERCHANT}),
        json!({"action": "cancel", "webhookId": late.id()}),
        json!({"action": "restore", "webhookId": webhook.id()}),
    ] {
        let job = api.post("jobs", merged(fields, json!({"since": "2020-01-01T00:00:00Z"}))).await.expect(202);
        api.wait_for(&format!("jobs/{}", job.id()), json!({"status": "finished"})).await;
        api.delete(&format!("jobs/{}", job.id())).await.expect(204);
    }
    let erased = api.publish(json!({"references": ["r"], "data": {"amount": 1}})).await;
    api.get(&format!("events/{}/routing", erased.id())).await.expect(200);
    api.delete(&format!("events/{}/data", erased.id())).await.expect(204);
    api.patch("app/acme", json!({"uid": "alias"})).await.expect(200);
    let message = json!({"eventType": "a", "payload": {}, "eventId": "e.1"});
    for _ in 0..2 {
        Reply::to(api.json_request("POST", "app/alias/msg", &message).header("idempotency-key", "e.1"))
            .await
            .expect(202);
    }
    let attempts = api.get(&format!("app/alias/attempt/msg/{}", unnamed.id())).await.expect(200);
    api.delete(&format!("app/alias/msg/{}/attempt/{}/content", unnamed.id(), attempts["data"][0].id()))
        .await
        .expect(204);
    api.get(&format!("app/alias/endpoint/{}/stats", webhook.id())).await.expect(200);
    api.delete(&format!("webhooks/{}", late.id())).await.expect(204);
    (webhook, unnamed)
}

async fn shape_and_pull(api: &Api) {
    save_version(api, "old", "return event.data").await;
    let webhook =
        json!({"url": "pull:", "includeChildren": true, "ordered": true, "apiVersion": "old", "events": ["sold"]});
    let webhook = api.create_webhook(webhook).await;
    set_parent(api, "child", Some(MERCHANT)).await.expect(200);
    api.publish(json!({"merchantId": "child", "type": "sold", "references": ["r"]})).await;
    let (receipt, _) = fetch(api, webhook.id(), 30).await.unwrap().remove(0);
    assert!(acknowledge(api, webhook.id(), &[(receipt, 200)]).await);
    act(api, &webhook, "replay", json!({"since": LONG_AGO})).await.expect(202);
    api.delete("api-versions/old").await.expect(409);
}

/// Every combination of `choices`, as query strings.
fn queries(choices: &[&[&str]]) -> Vec<String> {
    choices.iter().fold(vec![String::new()], |queries, choice| {
        let longer = queries.iter().flat_map(|query| choice.iter().map(move |part| format!("{query}&{part}")));
        longer.chain(queries.clone()).collect()
    })
}

async fn read_every_list(api: &Api, webhook: &Value, event: &Value) {
    let (merchant, cursor): (&[&str], &[&str]) = (&["merchantId=acme"], &["cursor=f____________________w"]);
    let livemode: &[&str] = &["livemode=true", "livemode=false"];
    let (of_webhook, event_id) = (format!("webhookId={}", webhook.id()), event.id());
    let statuses = ["pending", "retrying", "succeeded", "failed", "cancelled"].map(|status| format!("status={status}"));
    let statuses = statuses.each_ref().map(String::as_str);
    let attempts = format!("deliveries/{}/attempts", event.delivery_id());
    let of_endpoint = format!("app/acme/endpoint/{}/msg", webhook.id());
    let lists = [
        (
            "events",
            queries(&[merchant, livemode, &["type=common", "type=paid"], &["id=a1", &format!("id={event_id}")]]),
        ),
        ("deliveries", queries(&[merchant, livemode, &[&of_webhook], &statuses, &["eventType=common", "eventId=a1"]])),
        ("events", queries(&[merchant, &["reference=r"], &["type=paid"]])),
        ("deliveries", queries(&[merchant, &["reference=r", "errorKind=status", "responseStatus=500"]])),
        ("webhooks", queries(&[merchant, &["failing=true", "status=paused", "url=a", "externalId=a"]])),
        ("audit", queries(&[merchant, &["targetId=a"], &["action=a"], &[&format!("keyId={event_id}")]])),
        ("deliveries", queries(&[merchant, &["eventType=payment.*"]])),
        ("app", queries(&[&["order=descending"]])),
        ("app/acme/msg", queries(&[&["event_types=paid,common"]])),
        (&of_endpoint, queries(&[&["event_types=paid,common"], &["status=0"]])),
        ("jobs", queries(&[merchant, cursor])),
        (&attempts, queries(&[cursor])),
        ("webhooks/merchant/acme", queries(&[cursor])),
        ("keys", queries(&[merchant, cursor])),
        ("merchants", queries(&[&["search=ac"], cursor])),
        ("outbox/rejected", queries(&[cursor])),
        ("stats", queries(&[merchant, &[&of_webhook]])),
        ("/metrics", queries(&[])),
    ];
    for (path, queries) in lists {
        for query in queries {
            api.get(&format!("{path}?{query}")).await.expect(200);
        }
    }
    let visitor = Visitor::with_key(api, ADMIN_KEY).await;
    for page in ["", "/webhooks", "/deliveries", "/events", "/keys", "/merchants", "/event-types"] {
        for query in queries(&[merchant]) {
            visitor.get(&format!("{page}?{query}")).await.expect(200);
        }
    }
}
