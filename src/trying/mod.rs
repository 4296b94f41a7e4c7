//! Commands for trying payhook and debugging a receiver. None touches a real database.

mod compare;
pub mod demo;
mod forward;
pub mod listen;
pub mod providers;
mod receiver;
mod report;
pub mod verify;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use payhook_shared::provider::{Provider, Providers};
use payhook_shared::text;

pub use self::report::printable;

#[derive(clap::Args)]
struct ProviderChoice {
    /// The protocol to expect [default: sbtcpay; for `listen --from`, the merchant's]
    #[arg(long, env = "PAYHOOK_PROVIDER")]
    provider: Option<String>,
    /// A folder of your own provider files
    #[arg(long, env = "PAYHOOK_PROVIDERS_DIR", value_name = "DIR")]
    providers_dir: Option<PathBuf>,
}

impl ProviderChoice {
    fn load(&self) -> Result<Arc<Provider>> {
        self.load_named(self.provider.as_deref().unwrap_or("sbtcpay"))
    }

    fn load_file_or_name(&self, given: &Path) -> Result<Arc<Provider>> {
        if given.extension().is_some() || given.is_file() {
            return Ok(Provider::from_file(given)?.into());
        }
        self.load_named(&given.to_string_lossy())
    }

    fn load_named(&self, name: &str) -> Result<Arc<Provider>> {
        let providers = Providers::load(self.providers_dir.as_deref())?;
        providers.get(&name.trim().to_ascii_lowercase()).cloned().with_context(|| {
            let names: Vec<&str> = providers.iter().map(|provider| provider.name()).collect();
            format!("there is no provider `{name}`; use one of {}", names.join(", "))
        })
    }
}

/// What a receiver may need beside the secret.
#[derive(Default, clap::Args)]
struct Knowledge {
    /// The signing key's public half, in PEM
    #[arg(long, value_name = "FILE")]
    public_key: Option<PathBuf>,
    /// One of the webhook's values; may be repeated
    #[arg(long = "value", value_name = "NAME=TEXT", value_parser = name_and_value)]
    values: Vec<(String, String)>,
    /// The URL that the request went to, with its query [default: from the request]
    #[arg(long)]
    url: Option<String>,
}

fn name_and_value(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.trim().to_owned(), value.trim().to_owned())).ok_or("write NAME=TEXT")
}

fn read_text(file: &Path) -> Result<String> {
    let read = || anyhow::Ok(text::decode(&std::fs::read(file)?)?.into_owned());
    read().with_context(|| format!("cannot read {}", file.display()))
}
