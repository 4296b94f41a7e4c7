//! The state of the installation as a whole.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use payhook_shared::finding::{Finding, Level};
use payhook_shared::time::Time;

use super::{Action, App, Caller};
use crate::problem::{Problem, Result};

/// Whether the database answers and takes writes, which anyone may ask.
pub async fn check_ready(app: &App) -> Result<()> {
    if app.config.draining.load(Relaxed) {
        return Err(Problem::unavailable().saying("this process is about to stop"));
    }
    let check = async {
        app.store.ping().await?;
        app.store.write_fault().await
    };
    match tokio::time::timeout(Duration::from_secs(5), check).await.map_err(|_| Problem::unavailable())?? {
        None => Ok(()),
        Some(_) => Err(Problem::unavailable().saying("the database cannot be written; `payhook doctor` says why")),
    }
}

/// What needs the operator, the worst first. Nothing for a caller who oversees less than all.
pub async fn troubles(app: &App, caller: &Caller) -> Result<Vec<Finding>> {
    if caller.require_both_modes(Action::Oversee).is_err() {
        return Ok(Vec::new());
    }
    let mut findings = app.store.findings().await?;
    findings.retain(|finding| finding.level != Level::Ok);
    findings.sort_by_key(|finding| finding.level);
    Ok(findings)
}

/// Since when all sending is held, which whoever reads the log may know.
pub async fn paused_since(app: &App, caller: &Caller) -> Result<Option<Time>> {
    caller.require(Action::Read)?;
    Ok(app.store.paused_since().await?)
}

pub async fn set_paused(app: &App, caller: &Caller, paused: bool) -> Result<()> {
    caller.require_both_modes(Action::Administer)?;
    Ok(caller.store(app).pause_sending(paused).await.map(drop)?)
}

/// OpenMetrics text.
pub async fn metrics(app: &App, caller: &Caller) -> Result<String> {
    caller.require_both_modes(Action::Monitor)?;
    // The process's own counts matter most when the database is away.
    let overview = tokio::time::timeout(Duration::from_secs(5), app.store.overview()).await;
    Ok(app.metrics().encode(overview.ok().and_then(Result::ok).as_ref()))
}
