//! `payhook import` and `payhook export`.

mod cells;
mod columns;
mod rows;
mod svix;
mod tally;

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::builder::BoolishValueParser;
use indicatif::{ProgressBar, ProgressStyle};
use payhook_api::{Console, ImportMode};
use payhook_shared::page::Paging;
use payhook_shared::provider::Providers;
use secrecy::SecretString;

use self::cells::COLUMNS;
use self::columns::Mapping;
use self::tally::Tally;
use super::{actor, with_store};
use crate::output::print;
use crate::settings::ServerSettings;

/// Rows that are stored in one transaction.
const CHUNK_ROWS: usize = 500;

#[derive(clap::Args)]
pub struct ImportOptions {
    /// CSV, JSON Lines or a JSON array, whose columns are the API's fields; `-` is standard input
    #[arg(required_unless_present = "from_svix")]
    file: Option<PathBuf>,
    /// Copy applications, endpoints and event types from the Svix server at this URL instead
    #[arg(long, env = "PAYHOOK_FROM_SVIX", conflicts_with = "file", hide_env_values = true, value_name = "URL")]
    from_svix: Option<String>,
    /// That server's token [default: $SVIX_AUTH_TOKEN]
    #[arg(long, env = "PAYHOOK_SVIX_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    svix_token: Option<SecretString>,
    /// Check every row, and store nothing
    #[arg(long, env = "PAYHOOK_DRY_RUN", value_parser = BoolishValueParser::new())]
    dry_run: bool,
    /// Change the webhooks whose rows differ from what is stored
    #[arg(long, env = "PAYHOOK_UPDATE", value_parser = BoolishValueParser::new())]
    update: bool,
    /// Name a column's field, or with none leave it out; may be repeated
    #[arg(long = "map", value_name = "COLUMN=FIELD", value_parser = Mapping::parse, conflicts_with = "from_svix")]
    mappings: Vec<Mapping>,
    /// Such as windows-1251, for a file that is not UTF-8 or UTF-16 [default: guessed]
    #[arg(long, env = "PAYHOOK_ENCODING", value_name = "NAME")]
    encoding: Option<String>,
    #[command(flatten)]
    settings: ServerSettings,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

#[derive(clap::Args)]
pub struct ExportOptions {
    /// How the webhooks are written
    #[arg(long, env = "PAYHOOK_FORMAT", default_value = "csv")]
    format: Format,
    /// Only this merchant's
    #[arg(long, env = "PAYHOOK_MERCHANT_ID", value_name = "ID")]
    merchant_id: Option<String>,
    #[command(flatten)]
    settings: ServerSettings,
}

async fn with_console(settings: &ServerSettings, work: impl AsyncFnOnce(Console) -> Result<()>) -> Result<()> {
    let providers = Providers::load(settings.providers_dir.as_deref())?;
    settings.portal.check(&providers)?;
    with_store(&settings.database, providers, async |store| {
        work(Console::new(store.clone(), settings.api()?, actor())).await
    })
    .await
}

pub async fn import(
    ImportOptions { file, from_svix, svix_token, dry_run, update, mappings, encoding, settings }: ImportOptions,
) -> Result<()> {
    let mode = ImportMode { dry_run, update };
    let Some(file) = file else {
        let source = svix::Source::new(&from_svix.unwrap_or_default(), svix_token, &settings)?;
        return with_console(&settings, async |console| svix::import(&source, console, mode).await).await;
    };
    let read = || {
        let mut bytes = Vec::new();
        match file.as_os_str() == "-" {
            true => drop(std::io::stdin().read_to_end(&mut bytes)?),
            false => bytes = std::fs::read(&file)?,
        }
        rows::read(&rows::decode(&bytes, encoding.as_deref())?, &mappings)
    };
    let rows = read().with_context(|| format!("cannot read {}", file.display()))?;
    with_console(&settings, async |mut console| {
        let style = ProgressStyle::with_template("{wide_bar} {human_pos}/{human_len} webhooks, {eta} left")?;
        let (bar, mut tally) = (ProgressBar::new(rows.len() as u64).with_style(style), Tally::default());
        for chunk in rows.chunks(CHUNK_ROWS) {
            let readable = Vec::from_iter(chunk.iter().filter_map(|row| row.json.as_deref().ok()));
            let stopped = || format!("stopped at line {}; run it again to go on", chunk[0].line);
            let mut outcomes = console.import_all(&readable, mode).await.with_context(stopped)?.into_iter();
            bar.suspend(|| {
                for rows::Row { line, json } in chunk {
                    let outcome = json.as_ref().map_or_else(|cause| Some(Err(cause.clone())), |_| outcomes.next());
                    if let Some(outcome) = outcome {
                        tally.count(&format!("line {line}"), outcome, Vec::new());
                    }
                }
            });
            bar.inc(chunk.len() as u64);
        }
        bar.finish_and_clear();
        let printed = print(format!("{} {}", if dry_run { "Would import" } else { "Imported" }, tally.summary(mode)));
        ensure!(tally.is_clean(), "mend the rows that are named and run it again; no webhook is imported twice");
        printed
    })
    .await
}

fn csv_line(cells: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Result<Vec<u8>> {
    // Quoted, so that a spreadsheet which splits at another separator finds no formula inside a cell.
    let mut writer = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::Always).from_writer(Vec::new());
    writer.write_record(cells)?;
    Ok(writer.into_inner()?)
}

pub async fn export(ExportOptions { format, merchant_id, settings }: ExportOptions) -> Result<()> {
    with_console(&settings, async |console| {
        if matches!(format, Format::Csv) {
            print(csv_line(COLUMNS.map(|(name, _)| name))?)?;
        }
        let mut paging = Paging::first(500);
        loop {
            let page = console.export(merchant_id.as_deref(), paging).await?;
            for fields in page.data {
                let cell = |column| {
                    fields
                        .iter()
                        .find(|(name, _)| *name == column)
                        .map_or(String::new(), |(_, json)| cells::write(json))
                };
                print(match format {
                    Format::Csv => csv_line(COLUMNS.map(|(name, _)| cell(name)))?,
                    Format::Jsonl => (rows::object(&fields) + "\n").into_bytes(),
                })?;
            }
            paging.cursor = page.next_cursor;
            if paging.cursor.is_none() {
                return Ok(());
            }
        }
    })
    .await
}
