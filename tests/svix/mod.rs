//! Svix's API, over the same store as our own.

mod access;
mod conventions;
mod import;
mod moving_in;
mod sdks;

use crate::support::*;

pub const SECRET: &str = "whsec_MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";

/// An application with one endpoint, whose `uid` is `main.1`. Gives the endpoint.
pub async fn application(api: &Api, uid: &str, url: &str) -> Value {
    api.post("app", json!({"name": format!("Shop {uid}"), "uid": uid})).await.expect(201);
    api.post(&format!("app/{uid}/endpoint"), json!({"url": url, "uid": "main.1", "secret": SECRET})).await.expect(201)
}

pub async fn send(api: &Api, application: &str, fields: Value) -> Value {
    let message = merged(json!({"eventType": "invoice.paid", "payload": {"amount": 5}}), fields);
    api.post(&format!("app/{application}/msg"), message).await.expect(202)
}

/// The first `count` items of one of Svix's lists, once it has them.
pub async fn wait_for_items(api: &Api, path: &str, count: usize) -> Vec<Value> {
    eventually(&format!("{count} of {path}"), async || {
        let page = api.get(path).await.expect(200);
        if page.items("data").len() == count { Ok(page.items("data").to_vec()) } else { Err(page) }
    })
    .await
}
