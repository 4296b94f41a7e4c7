//! What a security review asks: sealing, least sight, retention by class, the archive, erasure.

mod archive;
mod redaction;
mod retention;
mod sealing;

use crate::support::*;

/// Stands for what must not be seen.
const CARD: &str = "4111-Hush-1111";

/// A provider that repeats it in a header.
const TELLING: &str = r#"
    extends = "standard"
    headers = { X-Card = "${data.card.number | default('none')}", Webhook-Timestamp = "${now_unix}", Webhook-Signature = "${signature}" }
"#;

fn with_card(id: &str) -> Value {
    json!({"id": id, "data": {"orderId": format!("order-{id}"), "card": {"number": CARD}}})
}

async fn run_job(api: &Api, order: Value) -> Value {
    let job = api.post("jobs", order).await.expect(202);
    api.wait_for(&format!("jobs/{}", job.id()), json!({"status": "finished"})).await
}
