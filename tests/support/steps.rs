//! Small steps that the tests of several rooms take.

use super::{Api, Fields, Launch, Reply, Site, Sql, Value, eventually};

pub const LONG_AGO: &str = "2020-01-01T00:00:00Z";

/// `retry`, `replay` and the like.
pub async fn act(api: &Api, webhook: &Value, action: &str, body: Value) -> Reply {
    api.post(&format!("webhooks/{}/{action}", webhook.id()), body).await
}

pub async fn waiting_for(api: &Api, event: &Value) -> Value {
    api.delivery(event.delivery_id()).await["waitingFor"].clone()
}

/// Stores a job that has begun and cannot go on, so that the owner's other jobs wait until `free_jobs`.
pub async fn hold_jobs(sql: &mut Sql, owner: &str) {
    sql.execute(&format!("INSERT INTO payhook_jobs (id, owner, kind, steps, state) SELECT uid, '{owner}', 'held', 1, '' FROM merchants LIMIT 1")).await;
}

pub async fn free_jobs(sql: &mut Sql) {
    sql.execute("DELETE FROM payhook_jobs WHERE kind = 'held'").await;
}

pub const OTHER_MASTER_KEY: &str = "ICEiIyQlJicoKSorLC0uLzAxMjM0NTY3ODk6Ozw9Pj8=";

/// A command on the SQLite file and master key of the data folder, as with no settings.
pub fn with_data_folder(site: &Site, arguments: &str) -> Launch {
    site.payhook(arguments).unset("database-url").unset("master-key")
}

pub async fn wait_for_rows(sql: &mut Sql, rows: &str, count: usize) {
    eventually(&format!("{count} of {rows}"), async || match sql.count(rows).await {
        found if found == count => Ok(()),
        found => Err(found),
    })
    .await;
}
