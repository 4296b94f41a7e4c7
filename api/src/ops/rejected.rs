//! Outbox rows and sources' messages that were set aside.

use payhook_shared::mask;
use payhook_shared::page::{Page, Paging};
use payhook_shared::store::{Accepted, RejectedRow};

use super::{Action, App, Caller, publish};
use crate::problem::{Problem, Result};
use crate::request::params;

fn shown_to(app: &App, caller: &Caller, mut row: RejectedRow) -> RejectedRow {
    if !caller.sees_secrets() {
        let without_tokens = |text: &str| mask::answer(text, "");
        row.callback_url = row.callback_url.as_deref().map(|url| mask::url(&without_tokens(url)));
        // A whole message has its `callbackUrl` in it.
        row.data.iter_mut().filter(|_| row.source.is_some()).for_each(|message| *message = without_tokens(message));
    }
    if caller.redaction(app).is_some() {
        // Its data need not be JSON, so no path can be found in it. A parser's error quotes what it read.
        [&mut row.data, &mut row.references].into_iter().flatten().for_each(|text| mask::MASK.clone_into(text));
        row.reason.truncate(row.reason.find(": ").unwrap_or(row.reason.len()));
    }
    row
}

pub async fn list(app: &App, caller: &Caller, paging: Paging) -> Result<Page<RejectedRow>> {
    let page = app.store.rejected_outbox_rows(&caller.require_both_modes(Action::Oversee)?, paging).await?;
    Ok(page.map(|row| shown_to(app, caller, row)))
}

pub async fn find(app: &App, caller: &Caller, action: Action, id: &str) -> Result<RejectedRow> {
    caller.require_both_modes(action)?;
    let found = app.store.rejected_row(params::id(id, "rejected row")?).await?;
    found.map(|row| shown_to(app, caller, row)).ok_or_else(|| Problem::not_found("rejected row"))
}

/// Publishes it as it is, or a `corrected` message in its place, and then deletes it.
pub async fn publish(app: &App, caller: &Caller, id: &str, corrected: Option<&str>) -> Result<Accepted> {
    let row = find(app, caller, Action::Administer, id).await?;
    let event = row.event(corrected, app.rules()).map_err(|reason| Problem::invalid("message", "").saying(&reason))?;
    let accepted = publish::store(app, caller, vec![event], false).await?.pop().ok_or_else(Problem::unavailable)?;
    caller.store(app).delete_rejected_row(&row, true).await?;
    Ok(accepted)
}

pub async fn remove(app: &App, caller: &Caller, id: &str) -> Result<()> {
    Ok(caller.store(app).delete_rejected_row(&find(app, caller, Action::Administer, id).await?, false).await?)
}
