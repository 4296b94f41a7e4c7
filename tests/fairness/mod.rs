//! Whatever one merchant does, another's events are accepted and sent. How soon is the benchmark's `neighbours` case;
//! these tests hold that the other does not wait for the first to finish.

mod isolation;
mod publishing;
mod sending;

use crate::support::*;

const NOISY: &str = "noisy";

async fn register(api: &Api, count: usize, fields: Value) -> Vec<Value> {
    let mut webhooks = Vec::new();
    for _ in 0..count {
        webhooks.push(api.create_webhook(merged(json!({"merchantId": NOISY}), fields.clone())).await);
    }
    webhooks
}
