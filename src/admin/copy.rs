//! `payhook copy`: from SQLite to PostgreSQL, or to a backup.

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use payhook_shared::store::{CopySource, Database, Engine};
use secrecy::{ExposeSecret, SecretString};

use super::print;
use crate::database::MIGRATIONS;

#[derive(clap::Args)]
pub struct Options {
    /// The source, as sqlite://PATH; it is only read, and may be in use
    #[arg(long, env = "PAYHOOK_FROM", hide_env_values = true, value_name = "URL")]
    from: SecretString,
    /// The target, as postgres://… or sqlite://PATH; it must hold no payhook data
    #[arg(long, env = "PAYHOOK_TO", hide_env_values = true, value_name = "URL")]
    to: SecretString,
}

pub async fn run(options: Options) -> Result<()> {
    let path = Database::file_of(options.from.expose_secret())
        .context("--from")?
        .context("--from must be a SQLite database; copy PostgreSQL with pg_dump")?;
    ensure!(path.is_file(), "there is no database at {} (--from)", path.display());
    let source =
        CopySource::open(&path, MIGRATIONS).with_context(|| format!("cannot read {} (--from)", path.display()))?;
    let target = Database::connect(options.to.expose_secret(), 2).await.context("cannot open the target (--to)")?;

    let style = ProgressStyle::with_template("{msg:24} {wide_bar} {human_pos}/{human_len} rows, {eta} left")?;
    let bar = ProgressBar::new(source.rows()).with_style(style);
    let copied = source.copy_to(&target, |table, rows| {
        bar.set_message(table.to_owned());
        bar.inc(rows);
    });
    let copied = copied.await;
    bar.finish_and_clear();
    target.close().await;
    let copied = copied.context("cannot copy")?;

    let counts: String = copied.tables.iter().map(|(table, rows)| format!("{rows:>12}  {table}\n")).collect();
    print(counts + "Copied, and every count matches. The copy opens with the source's master key.\n")?;
    if copied.source_was_live && target.engine() == Engine::Postgres {
        eprintln!(
            "warning: payhook is running on the source, so the copy lacks what it has accepted or sent since; \
             to move, stop it and copy again to an empty database"
        );
    }
    Ok(())
}
