//! `payhook archive`.

use anyhow::{Context, Result};
use payhook_shared::provider::Providers;
use payhook_shared::retention::Wanted;
use payhook_shared::time::{Period, Time};

use super::with_store;
use crate::output::print;
use crate::settings::ServerSettings;
use crate::test_clock::follow_test_clock;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Archive every event that has finished, now; nothing is dropped
    Run(ServerSettings),
    /// Print archived events as JSON Lines, without what has been erased since
    Find {
        /// The event's id
        #[arg(long)]
        id: Option<String>,
        /// One of its references, or a value at one of --reference-paths
        #[arg(long)]
        reference: Option<String>,
        /// Its merchant's id
        #[arg(long, value_name = "ID")]
        merchant: Option<String>,
        /// Accepted at this time or later, as in 2030-01-31 or 2030-01-31T09:00:00Z; it spares reading the days before
        #[arg(long, value_name = "TIME", value_parser = time)]
        since: Option<Time>,
        /// Accepted before this time
        #[arg(long, value_name = "TIME", value_parser = time)]
        until: Option<Time>,
        #[command(flatten)]
        settings: ServerSettings,
    },
}

fn time(text: &str) -> Result<Time, String> {
    format!("{}T00:00:00Z", text.trim()).parse().or_else(|_| text.parse::<Time>()).map_err(|error| error.to_string())
}

pub async fn run(command: Command) -> Result<()> {
    let (Command::Run(settings) | Command::Find { settings, .. }) = &command;
    let archive = settings.privacy.archive()?.context("give the server's --archive-url")?;
    with_store(&settings.database, Providers::load(None)?, async |store| match &command {
        Command::Run(_) => {
            follow_test_clock(store.clock(), settings);
            print(format!("Archived {} events.\n", store.archive_all(&archive).await?))
        }
        Command::Find { id, reference, merchant, since, until, .. } => {
            let wanted = Wanted {
                id: id.clone(),
                reference: reference.clone(),
                merchant_id: merchant.clone(),
                period: Period { since: *since, until: *until },
                reference_paths: settings.rules().reference_paths,
            };
            store.find_archived(&archive, &wanted, |line| print(line)).await
        }
    })
    .await
}
