use crate::support::*;

async fn receive(api: &Api, webhook: &Value, wait_seconds: u32) -> Vec<Value> {
    act(api, webhook, "receive", json!({"waitSeconds": wait_seconds})).await.expect(200).items("data").to_vec()
}

fn results(items: &[Value], status: u16, body: &str) -> Value {
    json!({"results": Vec::from_iter(items.iter().map(|item| json!({"receipt": item["receipt"], "status": status, "body": body})))})
}

fn event_ids(items: &[Value]) -> Vec<&str> {
    sorted(items.iter().map(|item| item["headers"].text("webhook-id")))
}

#[apply(on_both_databases)]
async fn order_retries_health_and_the_log_work_across_nodes(mut site: Site) {
    let clock = site.set("failing-after-attempts", 2).clock();
    let (mut one, two) = tokio::join!(site.payhook("api").start(), site.serve());
    let api = &two.api;
    let webhook = api
        .create_webhook(json!({"url": "pull:", "ordered": true, "retrySchedule": [600, 600], "timeoutMs": 30_000}))
        .await;
    let events = [("a1", "a"), ("a2", "a"), ("b1", "b")].map(|(id, key)| json!({"id": id, "orderingKey": key}));
    let (first, events) = tokio::join!(receive(&one.api, &webhook, 30), api.publish_all(events));
    assert_eq!(event_ids(&first), ["a1", "b1"]);
    assert_eq!(receive(api, &webhook, 0).await, [Value::Null; 0]);
    one.kill();

    let (a1, b1): (Vec<_>, Vec<_>) = first.into_iter().partition(|item| item["headers"]["webhook-id"] == "a1");
    assert_eq!(act(api, &webhook, "ack", results(&b1, 200, "")).await.expect(200)["recorded"], 1);
    assert_eq!(
        act(api, &webhook, "ack", results(&b1, 500, "")).await.expect(200)["ignored"],
        json!([b1[0]["receipt"]])
    );
    clock.advance(seconds(31)).await;
    assert_eq!(api.wait_for_delivery(events[0].delivery_id(), "retrying", 1).await["errorKind"], "timeout");
    assert_eq!(act(api, &webhook, "ack", results(&a1, 200, "")).await.expect(200)["recorded"], 0);

    clock.advance(minutes(12)).await;
    let second = receive(api, &webhook, 30).await;
    act(api, &webhook, "ack", results(&second, 503, "busy")).await.expect(200);
    assert_eq!(api.wait_for_delivery(events[0].delivery_id(), "retrying", 2).await["responseBody"], "busy");
    eventually("it to be failing", async || {
        api.get(&format!("webhooks/{}", webhook.id())).await.json()["failingSince"].is_string()
    })
    .await;
    act(api, &webhook, "retry", json!({})).await.expect(202);
    for id in ["a1", "a2"] {
        let next = receive(api, &webhook, 30).await;
        assert_eq!(event_ids(&next), [id]);
        let ack = || {
            api.json_request("POST", &format!("webhooks/{}/ack", webhook.id()), results(&next, 200, ""))
                .header("idempotency-key", id)
        };
        assert_eq!(
            [Reply::to(ack()).await.json(), Reply::to(ack()).await.json()].map(|answer| answer["recorded"].clone()),
            [1, 1]
        );
    }
    api.wait_for_list("deliveries?status=succeeded", 3).await;
}

#[apply(on_both_databases)]
async fn an_answer_is_judged_by_the_provider_and_counts_only_for_its_own_webhook(site: Site) {
    let (server, receiver) = (site.serve().await, Receiver::answering(200));
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": "pull:", "provider": "cpay"})).await;
    let event = api.publish(json!({})).await;
    assert_eq!(waiting_for(api, &event).await, "poll");
    let fetched = receive(api, &webhook, 30).await;
    let rival = api.create_webhook(json!({"merchantId": "rival", "url": "pull:"})).await;
    assert_eq!(act(api, &rival, "ack", results(&fetched, 200, "success")).await.expect(200)["recorded"], 0);
    act(api, &webhook, "ack", results(&fetched, 200, "no")).await.expect(200);
    api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;

    api.change_webhook(&webhook, json!({"url": receiver.url()})).await;
    act(api, &webhook, "retry", json!({})).await.expect(202);
    assert_eq!(receiver.wait_for(1).await[0].event_id(), event.id());
    act(api, &webhook, "receive", json!({})).await.expect_problem(409, "pull:");
}

#[apply(on_both_databases)]
async fn waiting_polls_hold_no_connection_and_one_that_has_gone_takes_nothing(mut site: Site) {
    let server = site.set("key-rate-limit", 10_000).serve().await;
    let api = &server.api;
    let webhook = api.create_webhook(json!({"url": "pull:"})).await;
    let poll =
        || api.json_request("POST", &format!("webhooks/{}/receive", webhook.id()), json!({"waitSeconds": 50})).send();
    // The head of the answer comes once it waits.
    let mut polls = Vec::new();
    for _ in 0..100 {
        polls.push(poll().await.unwrap().error_for_status().unwrap());
    }
    let last = polls.pop().unwrap();
    drop(polls);
    let event = api.publish(json!({})).await;
    let fetched: Value = last.text().await.unwrap().parse().unwrap();
    assert_eq!(event_ids(fetched.items("data")), [event.id()]);
}

#[apply(on_both_databases)]
async fn while_sending_is_paused_a_poll_runs_no_script(site: Site) {
    let server = site.payhook("api").start().await;
    let api = &server.api;
    super::save_version(api, "silent", "return null").await;
    let webhook = api.create_webhook(json!({"url": "pull:", "apiVersion": "silent"})).await;
    api.put("sending", json!({"paused": true})).await.expect(200);
    let event = api.publish(json!({})).await;
    assert_eq!(receive(api, &webhook, 0).await, [Value::Null; 0]);
    assert_eq!(api.delivery(event.delivery_id()).await["status"], "pending");
}
