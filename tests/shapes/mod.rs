//! One event in the shape and by the way that each merchant needs: scripts, marketplaces and pulling.

mod listen;
mod marketplace;
mod pulling;
mod transformations;
mod versions;

use std::collections::HashMap;
use std::time::Instant;

use crate::support::*;

/// `body` is that of `transform(event)`, and begins on line 2.
pub async fn save_version(api: &Api, name: &str, body: &str) -> Value {
    api.put(&format!("api-versions/{name}"), version(body)).await.expect(200)
}

fn version(body: &str) -> Value {
    json!({"script": format!("function transform(event) {{\n{body}\n}}")})
}

pub fn handler(body: &str) -> String {
    format!("function handler(webhook) {{\n{body};\nreturn webhook;\n}}")
}

pub async fn set_parent(api: &Api, child: &str, parent: Option<&str>) -> Reply {
    api.put(&format!("merchants/{child}"), json!({"parentId": parent})).await
}

/// A pull webhook's requests with their receipts; `None` if the poll fails.
pub async fn fetch(api: &Api, webhook_id: &str, wait_seconds: u32) -> Option<Vec<(Value, Received)>> {
    let poll = api.json_request(
        "POST",
        &format!("webhooks/{webhook_id}/receive"),
        json!({"max": 100, "waitSeconds": wait_seconds}),
    );
    let read = |item: &Value| {
        let headers: HashMap<String, String> = serde_json::from_value(item["headers"].clone()).unwrap();
        let request = Received {
            number: 0,
            at: Instant::now(),
            peer: api.address().parse().unwrap(),
            method: item.text("method").to_owned(),
            uri: Default::default(),
            version: Default::default(),
            headers: (&headers).try_into().unwrap(),
            body: item.text("body").to_owned().into(),
        };
        (item["receipt"].clone(), request)
    };
    Some(Reply::try_to(poll).await.ok()?.json()["data"].as_array()?.iter().map(read).collect())
}

/// Answers each receipt with its status. False if that fails.
pub async fn acknowledge(api: &Api, webhook_id: &str, results: &[(Value, u16)]) -> bool {
    let results =
        Value::from_iter(results.iter().map(|(receipt, status)| json!({"receipt": receipt, "status": status})));
    let request = api.json_request("POST", &format!("webhooks/{webhook_id}/ack"), json!({"results": results}));
    Reply::try_to(request).await.is_ok_and(|reply| reply.status == 200)
}

/// Of the default provider.
fn data_of(request: &Received) -> Value {
    request.json()["data"]["object"].clone()
}

async fn wait_until_held(api: &Api, event: &Value) -> String {
    let held = json!({"status": "pending", "attempts": 0, "waitingFor": "script", "errorKind": "script"});
    api.wait_for(&format!("deliveries/{}", event.delivery_id()), held).await.text("error").to_owned()
}
