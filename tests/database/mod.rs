//! The databases as platforms run them.

mod budget;
mod connecting;
mod failover;
mod full_disk;
mod outages;
mod plans;
mod settings;
mod snapshots;

use crate::support::*;

/// Registers a webhook of a new merchant, and sees an event through to it.
async fn assert_delivers(api: &Api) {
    let receiver = Receiver::answering(200);
    let attempt = crate::sending::receivers::attempt(api, json!({"url": receiver.url()})).await;
    attempt.assert_has(json!({"responseStatus": 200}));
}

async fn wait_for_readiness(api: &Api, status: u16) {
    eventually(&format!("/readyz to say {status}"), async || api.get("/readyz").await.status == status).await;
}

async fn gauge(api: &Api, name: &str) -> f64 {
    let text = api.get("/metrics").await.text;
    text.lines().find_map(|line| line.strip_prefix(&format!("payhook_{name} "))?.parse().ok()).unwrap_or(f64::NAN)
}

/// Makes a role that may log in, and gives it with the site's URL for it.
async fn new_role(site: &Site) -> (String, String) {
    let role = format!("role_{}", uuid::Uuid::new_v4().simple());
    site.sql().await.execute(&format!("CREATE ROLE {role} LOGIN")).await;
    let url = site.database_url.replace("postgres@", &format!("{role}@"));
    (role, url)
}

fn database_of(site: &Site) -> &str {
    site.database_url.rsplit('/').next().unwrap()
}
