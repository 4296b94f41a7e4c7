//! `payhook providers`: checks provider files, and shows the request that one makes.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use payhook_shared::clock::Clock;
use payhook_shared::provider::{KeyPair, Keys, Message, Provider, Providers, Recipient};
use payhook_shared::{id, json};
use secrecy::{ExposeSecret, SecretString};
use serde_json::value::RawValue;

use super::report::printable;
use super::{ProviderChoice, compare, name_and_value, read_text};
use crate::output::note;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Load provider files, run their vectors, and warn of what is probably not meant
    Check {
        /// Files, or folders of them
        #[arg(required = true, value_name = "FILE")]
        files: Vec<PathBuf>,
    },
    /// Print the request that an event would make; `payhook verify` reads it
    Render(Box<Render>),
    /// Show where a provider's requests differ from those that the old sender made
    Compare(compare::Options),
}

#[derive(clap::Args)]
pub struct Render {
    /// A provider file, or a provider's name [default: --provider]
    file: Option<PathBuf>,
    #[command(flatten)]
    provider: ProviderChoice,
    /// The event's data: JSON, or @FILE [default: the provider's test event's]
    #[arg(long)]
    data: Option<String>,
    /// The event's type [default: the provider's test event's]
    #[arg(long = "type", value_name = "TYPE")]
    event_type: Option<String>,
    /// The event's id
    #[arg(long, default_value = "evt_1")]
    id: String,
    /// The event's merchant
    #[arg(long, default_value = "merchant", value_name = "ID")]
    merchant_id: String,
    /// The webhook's URL
    #[arg(long, default_value = "https://example.com/hook")]
    url: url::Url,
    /// The webhook's secret [default: a new one, printed to standard error]
    #[arg(long, env = "PAYHOOK_SECRET", hide_env_values = true, allow_hyphen_values = true)]
    secret: Option<SecretString>,
    /// One of the webhook's values; may be repeated [default: made up]
    #[arg(long = "value", value_name = "NAME=TEXT", value_parser = name_and_value)]
    values: Vec<(String, String)>,
    /// The signing key, in PEM [default: a new one, whose public half is printed to standard error]
    #[arg(long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    /// The event's and the attempt's time, in Unix milliseconds [default: now]
    #[arg(long, value_name = "N")]
    now_ms: Option<i64>,
}

pub fn run(command: Command) -> Result<()> {
    match command {
        Command::Check { files } => check(&files),
        Command::Render(options) => render(*options),
        Command::Compare(options) => compare::run(options),
    }
}

fn check(paths: &[PathBuf]) -> Result<()> {
    let (mut files, mut failures, mut output) = (Vec::new(), 0, std::io::stdout());
    for path in paths {
        files.extend(if path.is_dir() { Providers::files_in(path)? } else { vec![path.clone()] });
    }
    ensure!(!files.is_empty(), "there is no .toml file to check");
    for file in &files {
        let (warnings, faults, vectors) = match Provider::from_file(file) {
            Ok(provider) => {
                let results = provider.run_vectors();
                let failed = (1..).zip(&results).filter_map(|(number, result)| Some((number, result.as_ref().err()?)));
                let faults = failed.map(|(number, cause)| format!("{}, vector {number}: {cause}", file.display()));
                (provider.warnings().to_vec(), faults.collect(), results.len())
            }
            Err(error) => (Vec::new(), vec![error.to_string()], 0),
        };
        warnings
            .iter()
            .try_for_each(|warning| writeln!(output, "warning  {}: {}", file.display(), printable(warning)))?;
        faults.iter().try_for_each(|fault| writeln!(output, "FAIL     {}", printable(fault)))?;
        failures += usize::from(!faults.is_empty());
        if faults.is_empty() {
            writeln!(
                output,
                "ok       {}: {vectors} {}",
                file.display(),
                if vectors == 1 { "vector holds" } else { "vectors hold" }
            )?;
        }
    }
    ensure!(failures == 0, "{failures} of {} failed", files.len());
    Ok(())
}

impl Render {
    fn provider(&self) -> Result<Arc<Provider>> {
        self.file.as_deref().map_or_else(|| self.provider.load(), |file| self.provider.load_file_or_name(file))
    }

    fn data(&self, provider: &Provider) -> Result<String> {
        let text = self.data.as_deref().unwrap_or(provider.test_event().1);
        let text = text.strip_prefix('@').map_or_else(|| Ok(text.to_owned()), |file| read_text(Path::new(file)))?;
        let value: &RawValue = serde_json::from_str(&text).context("--data is not JSON")?;
        ensure!(value.get().starts_with('{'), "--data must be a JSON object");
        Ok(json::minify(value.get(), 64)?)
    }

    fn pairs(&self, provider: &Provider) -> Result<Vec<KeyPair>> {
        let pem = self.private_key.as_deref().map(read_text).transpose()?;
        let pairs = provider.signing_keys().map(|(name, algorithm)| {
            let pair = KeyPair::new(uuid::Uuid::nil(), name, algorithm, pem.as_deref());
            let pair = pair.map_err(|cause| anyhow!("--private-key {cause}"))?;
            if pem.is_none() {
                note(format!("signed with a new key:\n{}", pair.public_pem().trim_end()));
            }
            Ok(pair)
        });
        pairs.collect()
    }
}

fn render(options: Render) -> Result<()> {
    let (provider, now) = (options.provider()?, Clock::default().now());
    let secret = options.secret.clone().unwrap_or_else(|| provider.generate_secret());
    if options.secret.is_none() && provider.uses_secret() {
        note(format!("signed with a new secret: {}", secret.expose_secret()));
    }
    for (name, _) in &options.values {
        ensure!(provider.values().any(|(known, _)| known == name), "`{}` has no value `{name}`", provider.name());
    }
    let (data, now_ms) = (options.data(&provider)?, options.now_ms.unwrap_or(now.0));
    let message = Message {
        merchant_id: &options.merchant_id,
        event_id: &options.id,
        event_type: options.event_type.as_deref().unwrap_or(provider.test_event().0),
        created_ms: now_ms,
        livemode: true,
        data: &data,
        test: options.data.is_none() && data == "{}",
        webhook_id: uuid::Uuid::nil(),
        delivery_id: if options.now_ms.is_some() { uuid::Uuid::nil() } else { id::new(now) },
        failed_attempts: 0,
        now_ms,
        api_version: None,
        on_behalf_of: None,
        ordering_key: None,
    };
    let to = Recipient { url: options.url.as_str(), values: &provider.sample_values(options.values.clone()) };
    let keys =
        Keys { current: &provider.signing_key(secret.expose_secret())?, old: &[], pairs: &options.pairs(&provider)? };
    let request = provider.render_for(&message, to, keys)?;
    if let Some(text) = provider.rebuild_for(&message, to, &request.signature)?.signed_text {
        note(format!("signed text: {}", printable(&text)));
    }
    provider.warnings().iter().for_each(|warning| note(format!("warning: {}", printable(warning))));
    let mut output = std::io::stdout();
    writeln!(output, "{} {} HTTP/1.1", provider.method(), request.url.as_deref().unwrap_or(to.url))?;
    for (name, value) in &request.headers {
        writeln!(output, "{name}: {}", String::from_utf8_lossy(value.as_bytes()))?;
    }
    if provider.method() == http::Method::GET {
        return Ok(writeln!(output)?);
    }
    Ok(writeln!(output, "content-length: {}\n\n{}", request.body.len(), request.body)?)
}
