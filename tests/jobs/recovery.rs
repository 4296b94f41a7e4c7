//! Recovery leaves nothing out in silence, and cancelling lets nothing out.

use crate::dashboard::Visitor;
use crate::support::*;

async fn start(api: &Api, action: &str, fields: Value) -> Reply {
    api.post("jobs", merged(json!({"action": action, "since": LONG_AGO}), fields)).await
}

async fn run(api: &Api, action: &str, fields: Value) -> Value {
    let job = start(api, action, fields).await.expect(202);
    api.wait_for(&format!("jobs/{}", job.id()), json!({"status": "finished"})).await
}

fn numbered(numbers: std::ops::Range<usize>, keys: usize) -> impl Iterator<Item = Value> {
    numbers.map(move |number| json!({"id": number.to_string(), "orderingKey": (number % keys).to_string()}))
}

/// Checks that these are the first `count` numbers, each once and each key's in order.
#[track_caller]
fn assert_in_order(ids: &[String], count: usize, keys: usize) {
    let mut numbers = Vec::from_iter(ids.iter().map(|id| id.parse::<usize>().unwrap()));
    numbers.sort_by_key(|number| number % keys);
    let mut expected = Vec::from_iter(0..count);
    expected.sort_by_key(|number| number % keys);
    assert_eq!(numbers, expected);
}

#[apply(on_both_databases)]
async fn recover_and_resume_misses_nothing_while_events_keep_coming(site: Site) {
    let (cluster, receiver) = (site.cluster().await, Receiver::answering(200));
    let api = &cluster.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true, "status": "disabled"})).await;
    api.publish_all(numbered(0..50, 5)).await;
    let own = |fields| merged(json!({"webhookId": webhook.id(), "skipOvertaken": true}), fields);
    let counted = start(api, "recover", own(json!({"dryRun": true}))).await.expect(200);
    assert_eq!(counted, json!({"matched": 0, "overtaken": 0, "disabledWebhooks": 1}));
    start(api, "recover", own(json!({"dryRun": true, "resume": true})))
        .await
        .expect(200)
        .assert_has(json!({"matched": 50}));
    start(api, "retry", own(json!({"resume": true}))).await.expect_problem(422, "`resume` needs");
    start(api, "recover", json!({"resume": true})).await.expect_problem(422, "`webhookId`");
    start(&api.as_role("support", None).await, "recover", own(json!({"resume": true})))
        .await
        .expect_problem(403, "manage");

    let publish = async {
        for event in numbered(50..120, 5) {
            api.publish(event).await;
        }
    };
    let (job, ()) = tokio::join!(run(api, "recover", own(json!({"resume": true}))), publish);
    job.assert_has(json!({"overtaken": 0, "total": job["done"], "resume": true}));
    api.wait_for_list("deliveries?status=succeeded", 120).await;
    assert_in_order(&receiver.event_ids(), 120, 5);
    api.get(&format!("webhooks/{}", webhook.id()))
        .await
        .expect(200)
        .assert_has(json!({"status": "active", "disabledReason": null}));
}

#[apply(on_both_databases)]
async fn counts_and_pages_name_what_is_left_out_as_overtaken(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let (api, visitor) = (&server.api, Visitor::with_key(&server.api, ADMIN_KEY).await);
    let webhook = api.create_webhook(json!({"url": receiver.url(), "ordered": true, "status": "disabled"})).await;
    api.publish_all(numbered(0..4, 2)).await;
    api.change_webhook(&webhook, json!({"status": "active"})).await;
    api.wait_for_delivery(api.publish_all(numbered(4..5, 2)).await[0].delivery_id(), "succeeded", 1).await;

    let page = format!("/webhooks/{}/recover", webhook.id());
    let before = visitor.read(&page).await;
    assert!(before.contains("2 events will be sent") && before.contains("2 events have been overtaken"), "{before}");
    let counted = start(api, "recover", json!({"skipOvertaken": true, "dryRun": true})).await.expect(200);
    counted.assert_has(json!({"matched": 2, "overtaken": 2}));
    run(api, "recover", json!({"skipOvertaken": true}))
        .await
        .assert_has(json!({"done": 2, "total": 2, "overtaken": 2}));
    assert!(visitor.read("/jobs").await.contains("2 events left out as overtaken"));
    let after = visitor.read(&page).await;
    assert!(after.contains("Only overtaken events are missing") && !after.contains("Nothing to recover"), "{after}");
}

#[apply(on_both_databases)]
async fn a_cancel_job_lets_none_out_and_restore_brings_each_back_to_its_place(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(500));
    let api = &server.api;
    api.create_webhook(json!({"url": receiver.url(), "ordered": true, "retrySchedule": [3600]})).await;
    api.publish_all(numbered(0..601, 20)).await;
    api.wait_for_list("deliveries?status=retrying", 20).await;
    receiver.now_answer(200);
    assert_eq!(start(api, "cancel", json!({})).await.expect(202)["total"], 601);
    api.wait_for_list("deliveries?status=cancelled", 601).await;
    assert_eq!(receiver.count(), 20);

    run(api, "restore", json!({})).await.assert_has(json!({"done": 601}));
    api.wait_for_list("deliveries?status=succeeded", 601).await;
    assert_in_order(&receiver.event_ids()[20..], 601, 20);
}

#[apply(on_both_databases)]
async fn a_long_job_finds_its_total_and_lets_its_webhook_go_when_stopped(site: Site) {
    let (node, receiver) = (site.payhook("api").start().await, Receiver::answering(200));
    let api = &node.api;
    let fields = json!({"url": receiver.url(), "ordered": true});
    let webhook = api.create_webhook(fields).await;
    api.publish_all(vec![json!({"deliverAt": rfc3339(chrono::Utc::now() + days(1))}); 5500]).await;
    // The job gets no further than the step that would cancel this one.
    let last = api.publish(json!({"type": "last", "deliverAt": rfc3339(chrono::Utc::now() + days(1))})).await;
    crate::rig::refuse_rows(&site, "webhook_deliveries", "NEW.event_type = 'last'").await;
    let job = start(api, "cancel", json!({"webhookId": webhook.id()})).await.expect(202);
    assert_eq!(job["total"], Value::Null);
    let path = format!("jobs/{}", job.id());
    api.wait_for(&path, json!({"status": "running", "done": 5500, "total": 5501})).await;

    let (_dispatcher, event) = (site.payhook("dispatcher").start().await, api.publish(json!({})).await);
    assert_eq!(waiting_for(api, &event).await, "order");
    api.delete(&path).await.expect(204);
    api.wait_for_delivery(event.delivery_id(), "succeeded", 1).await;
    assert_eq!(api.delivery(last.delivery_id()).await["status"], "pending");
}

#[apply(on_both_databases)]
async fn what_has_arrived_stays_so(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": receiver.url(), "retrySchedule": []})).await;
    let event = api.publish(json!({})).await;
    let (id, again) = (event.delivery_id(), json!({"deliveryId": event.delivery_id()}));
    let arrived = api.wait_for_delivery(id, "succeeded", 1).await;
    assert_eq!(arrived["arrivedAt"], arrived["lastAttemptAt"]);

    receiver.now_answer(409);
    act(api, &webhook, "retry", again.clone()).await.expect(202);
    api.wait_for_delivery(id, "succeeded", 2)
        .await
        .assert_has(json!({"arrivedAt": arrived["arrivedAt"], "responseStatus": 409}));
    api.change_webhook(&webhook, json!({"retrySchedule": [3600]})).await.assert_has(json!({"failingSince": null}));
    act(api, &webhook, "retry", again).await.expect(202);
    api.wait_for_delivery(id, "retrying", 3).await;
    for action in ["retry", "recover"] {
        assert_eq!(start(api, action, json!({"dryRun": true})).await.expect(200)["matched"], 0);
    }
    assert_eq!(api.post_empty(&format!("deliveries/{id}/cancel")).await.expect(200)["status"], "succeeded");
    api.get("stats").await.expect(200)["totals"].assert_has(json!({"succeeded": 1, "failed": 0, "cancelled": 0}));
    assert!(api.list("events?merchantId=_operator").await.is_empty());
}

#[apply(on_both_databases)]
async fn one_event_is_replayed_or_else_the_answer_says_why_not(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let events = [
        json!({"id": "a"}),
        json!({"id": "b"}),
        json!({"id": "play", "livemode": false}),
        json!({"id": "refund", "type": "refund"}),
    ];
    api.publish_all(events.into_iter().chain([json!({"id": "theirs", "merchantId": "rival"})])).await;
    api.delete("events/b/data").await.expect(204);
    let webhook = api.create_webhook(json!({"url": receiver.url(), "mode": "live", "events": ["payment.*"]})).await;
    let replay = async |id: &str| act(api, &webhook, "replay", json!({"eventId": id})).await;
    assert_eq!(replay("a").await.expect(202), json!({"replayed": 1, "overtaken": 0}));
    assert_eq!(replay("a").await.expect(202)["replayed"], 0);
    for (id, status, cause) in
        [("b", 409, "erased"), ("play", 409, "`mode`"), ("refund", 409, "`events`"), ("theirs", 404, "event")]
    {
        replay(id).await.expect_problem(status, cause);
    }
    act(api, &webhook, "replay", json!({"eventId": "a", "since": LONG_AGO}))
        .await
        .expect_problem(422, "`eventId` cannot");
    act(api, &webhook, "replay", json!({})).await.expect_problem(422, "`since` is required");
    api.wait_for_list("deliveries?status=succeeded", 1).await;
    assert_eq!(receiver.event_ids(), ["a"]);
}

#[apply(on_both_databases)]
async fn switching_order_on_waits_for_no_other_job(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url()})).await;
    hold_jobs(&mut site.sql().await, MERCHANT).await;
    server.api.change_webhook(&webhook, json!({"ordered": true})).await;
    server.api.wait_for_delivery(server.api.publish(json!({})).await.delivery_id(), "succeeded", 1).await;
}

#[apply(on_both_databases)]
async fn a_test_that_is_retried_goes_out_on_a_busy_webhook(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let webhook = server.api.create_webhook(json!({"url": receiver.url(), "rateLimit": 20})).await;
    let test = act(&server.api, &webhook, "test?wait=true", json!({})).await.expect(200);
    server.api.publish_all(vec![json!({}); 3000]).await;
    receiver.wait_for(30).await;
    act(&server.api, &webhook, "retry", json!({"deliveryId": test.id()})).await.expect(202);
    server.api.wait_for_delivery(test.id(), "succeeded", 2).await;
}
