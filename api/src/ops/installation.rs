//! The state of the installation as a whole.

use std::time::Duration;

use payhook_shared::page::{Page, Paging};
use payhook_shared::store::RejectedRow;

use crate::ops::{Action, App, Caller};
use crate::problem::{Problem, Result};

/// Whether the database answers, which anyone may ask.
pub async fn check_ready(app: &App) -> Result<()> {
    Ok(tokio::time::timeout(Duration::from_secs(3), app.store.ping()).await.map_err(|_| Problem::unavailable())??)
}

/// OpenMetrics text.
pub async fn metrics(app: &App, caller: &Caller) -> Result<String> {
    caller.require(Action::Oversee)?;
    // The process's own counts matter most when the database is away.
    let overview = tokio::time::timeout(Duration::from_secs(5), app.store.overview()).await;
    Ok(app.metrics().encode(overview.ok().and_then(Result::ok).as_ref()))
}

pub async fn rejected_outbox_rows(app: &App, caller: &Caller, paging: Paging) -> Result<Page<RejectedRow>> {
    Ok(app.store.rejected_outbox_rows(&caller.require(Action::Oversee)?, paging).await?)
}
