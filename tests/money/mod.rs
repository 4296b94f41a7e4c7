//! What a merchant is told about money is true: live or test, in order, once, and its own.

mod forgery;
mod health;
mod jobs;
mod masking;
mod modes;
mod names;
mod order;
mod recovery;
mod repeats;
mod rotation;
mod spelling;
mod test_data;

use crate::support::*;

const LONG_AGO: &str = "2020-01-01T00:00:00Z";

/// `retry`, `replay` and the like.
async fn act(api: &Api, webhook: &Value, action: &str, body: Value) -> Reply {
    api.post(&format!("webhooks/{}/{action}", webhook.id()), body).await
}

async fn waiting_for(api: &Api, event: &Value) -> Value {
    api.delivery(event.delivery_id()).await["waitingFor"].clone()
}

/// Stores a job that has begun and cannot go on, so that the owner's other jobs wait until `free_jobs`.
async fn hold_jobs(sql: &mut Sql, owner: &str) {
    sql.execute(&format!("INSERT INTO payhook_jobs (id, owner, kind, steps, state) SELECT uid, '{owner}', 'held', 1, '' FROM merchants LIMIT 1")).await;
}

async fn free_jobs(sql: &mut Sql) {
    sql.execute("DELETE FROM payhook_jobs WHERE kind = 'held'").await;
}
