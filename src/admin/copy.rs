//! `payhook copy`: from SQLite to PostgreSQL, or to a backup.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use indicatif::{ProgressBar, ProgressStyle};
use payhook_shared::store::{CopySource, Database, Engine};
use secrecy::{ExposeSecret, SecretString};
use tempfile::TempDir;

use crate::database::MIGRATIONS;
use crate::output::{note, print};

#[derive(clap::Args)]
pub struct Options {
    /// The source, as sqlite://PATH; it is only read, and may be in use
    #[arg(long, env = "PAYHOOK_FROM", hide_env_values = true, value_name = "URL")]
    from: SecretString,
    /// The target, as postgres://… or sqlite://PATH; it must hold no payhook data
    #[arg(long, env = "PAYHOOK_TO", hide_env_values = true, value_name = "URL")]
    to: SecretString,
    /// Replace the SQLite file that --to names, once the new copy is whole; for a backup from cron
    #[arg(long, env = "PAYHOOK_REPLACE", value_parser = BoolishValueParser::new())]
    replace: bool,
}

/// A copy that is written beside the last one, so that a failure leaves that whole.
struct Replacement {
    folder: TempDir,
    path: PathBuf,
}

impl Replacement {
    fn of(source: &Path, to: &SecretString) -> Result<Replacement> {
        let path = Database::file_of(to.expose_secret()).context("--to")?.context("--replace is for a SQLite file")?;
        let path = std::path::absolute(path)?;
        ensure!(path.canonicalize().ok() != Some(source.canonicalize()?), "--to is the source itself");
        ensure!(!has_log(&path), "{} is in use, or was not closed; it is left as it is", path.display());
        let parent = path.parent().context("--to names no file")?;
        let folder = TempDir::with_prefix_in(".payhook-copy", parent)
            .with_context(|| format!("cannot write in {}", parent.display()))?;
        Ok(Replacement { folder, path })
    }

    fn draft(&self) -> PathBuf {
        self.folder.path().join("copy.db")
    }

    fn finish(self) -> Result<()> {
        ensure!(!has_log(&self.draft()), "the copy could not be closed");
        fs::rename(self.draft(), &self.path).with_context(|| format!("cannot replace {}", self.path.display()))
    }
}

/// Whether SQLite's log beside the file holds anything.
fn has_log(path: &Path) -> bool {
    fs::metadata(format!("{}-wal", path.display())).is_ok_and(|log| log.len() > 0)
}

pub async fn run(options: Options) -> Result<()> {
    let path = Database::file_of(options.from.expose_secret())
        .context("--from")?
        .context("--from must be a SQLite database; copy PostgreSQL with pg_dump")?;
    ensure!(path.is_file(), "there is no database at {} (--from)", path.display());
    let source =
        CopySource::open(&path, MIGRATIONS).with_context(|| format!("cannot read {} (--from)", path.display()))?;
    let replacement = options.replace.then(|| Replacement::of(&path, &options.to)).transpose()?;
    let target = match &replacement {
        Some(replacement) => Database::open_file(&replacement.draft(), 2).await,
        None => Database::connect(options.to.expose_secret(), 2).await,
    };
    let target = target.context("cannot open the target (--to)")?;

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
    replacement.map_or(Ok(()), Replacement::finish)?;

    let counts: String = copied.tables.iter().map(|(table, rows)| format!("{rows:>12}  {table}\n")).collect();
    print(counts + "Copied, and every count matches. The copy opens with the source's master key.\n")?;
    if copied.source_was_live && target.engine() == Engine::Postgres {
        note(
            "warning: payhook is running on the source, so the copy lacks what it has accepted or sent since; \
             to move, stop it and copy again to an empty database",
        );
    }
    Ok(())
}
