use crate::support::*;

fn lines(process: &Process) -> Vec<Value> {
    process.stderr().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[tokio::test]
async fn json_lines_lead_from_a_request_to_its_delivery_and_hold_no_secret() {
    let (site, receiver) = (Site::sqlite(), Receiver::answering(500));
    let mut server = site.payhook("serve --log-format json --log-level debug").start().await;
    let api = &server.api;
    let url = receiver.url().replace("//", "//user:hush-1@") + "?token=hush-2";
    api.create_webhook(json!({"url": url, "secret": "hush-3", "headers": {"X-Token": "hush-4"}})).await;
    api.with_key("hush-5").get("events/hush-6?type=hush-7").await.expect(401);
    let publish = api.json_request("POST", "events", Api::event(json!({"data": {"card": "hush-8"}})));
    let reply = Reply::to(publish.header("x-request-id", "order-17")).await;
    assert_eq!(reply.header("x-request-id"), Some("order-17"));
    let event = reply.expect(202);
    api.wait_for_delivery(event.delivery_id(), "retrying", 1).await;
    server.stop().await;

    let lines = lines(&server);
    let find = |fields: Value| lines.iter().find(|line| line.has(&fields)).unwrap_or_else(|| panic!("no {fields}"));
    find(json!({"request_id": "order-17", "route": "/api/v1/events", "status": 202}));
    find(json!({"route": "/api/v1/events/{id}", "status": 401, "code": "unauthorized"}));
    find(json!({"delivery_id": event.delivery_id(), "error_kind": "status"}));
    let accepted = find(json!({"event_id": event.id()}));
    assert!(
        accepted.text("delivery_ids").contains(event.delivery_id()) && accepted["span"]["request_id"] == "order-17"
    );
    assert!(!server.stderr().contains("hush") && !server.stderr().contains(ADMIN_KEY), "{}", server.stderr());
}

#[tokio::test]
async fn by_default_a_refusal_is_logged_and_a_successful_publish_is_not() {
    let site = Site::sqlite();
    let mut server = site.payhook("serve --log-format json").start().await;
    server.api.publish(json!({})).await;
    let refused = Reply::to(server.api.json_request("POST", "events", "{").header("x-request-id", "a \"b\"")).await;
    server.stop().await;
    let requests: Vec<Value> = lines(&server).into_iter().filter(|line| line["route"].is_string()).collect();
    assert_eq!(requests.len(), 1, "{requests:?}");
    requests[0].assert_has(json!({"status": 400, "request_id": refused.header("x-request-id")}));
    assert_eq!(requests[0].text("request_id").len(), 32);
}
