//! `payhook migrate`: beginning an upgrade, showing where it stands, and finishing it.

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::BoolishValueParser;
use payhook_shared::store::Database;

use crate::database;
use crate::output::print;
use crate::settings::DatabaseSettings;

#[derive(Args)]
pub struct Options {
    /// Show the database's format and each live node's version, and change nothing
    #[arg(long, env = "PAYHOOK_STATUS", value_parser = BoolishValueParser::new(), conflicts_with = "finish")]
    status: bool,
    /// End an upgrade, once no older node runs; the older release is refused from then on
    #[arg(long, env = "PAYHOOK_FINISH", value_parser = BoolishValueParser::new())]
    finish: bool,
    #[command(flatten)]
    database: DatabaseSettings,
}

pub async fn run(Options { status, finish, database: settings }: Options) -> Result<()> {
    if status || finish {
        database::require_existing(&settings)?;
    }
    let (migrations, database) = (database::migrations(&settings)?, database::connect(&settings).await?);
    let text = if status {
        describe(&database, migrations.len()).await?
    } else if finish {
        let version = database.format_version().await?;
        anyhow::ensure!(
            version >= migrations.len(),
            "the upgrade has not begun; run `payhook migrate`, or start a server"
        );
        match database.finish_upgrade(&migrations).await.context("cannot finish the upgrade")? {
            true => format!("Finished the upgrade to format {version}. Older releases are refused from now on.\n"),
            false => format!("The database has format version {version}, and no upgrade is open.\n"),
        }
    } else {
        let applied = database::migrate(&database, &settings).await?;
        format!(
            "The database has format version {}; migrations applied now: {applied}.\n",
            database.format_version().await?
        )
    };
    database.close().await;
    print(text)
}

async fn describe(database: &Database, known: usize) -> Result<String> {
    let (version, oldest) = (database.format_version().await?, database.oldest_format().await?);
    let mut text = format!("The database has format version {version}, and this payhook has {known}.\n");
    if oldest < version {
        text += &format!(
            "The upgrade is open: the release of format {oldest} runs too, until `payhook migrate --finish`.\n"
        );
    }
    if version < 3 {
        return Ok(text + "Its nodes are known from format 3 on.\n");
    }
    let nodes = database.live_nodes().await?;
    text += &format!("Live nodes: {}\n", nodes.len());
    Ok(nodes.iter().fold(text, |text, node| text + &format!("  {node}\n")))
}
