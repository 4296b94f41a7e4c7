//! What an operator does: watch, prune, erase, mend, copy and upgrade.

mod command_line;
mod copy;
mod doctor;
mod erasure;
mod keys;
mod logs;
mod metrics;
mod retention;
mod upgrade;

use crate::support::*;

pub const OTHER_MASTER_KEY: &str = "ICEiIyQlJicoKSorLC0uLzAxMjM0NTY3ODk6Ozw9Pj8=";

/// A command on the SQLite file and master key of the data folder, as with no settings.
pub fn with_data_folder(site: &Site, arguments: &str) -> Launch {
    site.payhook(arguments).unset("database-url").unset("master-key")
}

async fn wait_for_rows(sql: &mut Sql, rows: &str, count: usize) {
    eventually(&format!("{count} of {rows}"), async || match sql.count(rows).await {
        found if found == count => Ok(()),
        found => Err(found),
    })
    .await;
}
