//! Commands for trying payhook and debugging a receiver. None touches a real database.

pub mod demo;
pub mod listen;
mod receiver;
mod report;
pub mod verify;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};
use payhook_shared::provider::{Provider, Providers};

#[derive(clap::Args)]
struct ProviderChoice {
    /// The protocol to expect
    #[arg(long, env = "PAYHOOK_PROVIDER", default_value = "sbtcpay")]
    provider: String,
    /// A folder of your own provider files
    #[arg(long, env = "PAYHOOK_PROVIDERS_DIR", value_name = "DIR")]
    providers_dir: Option<PathBuf>,
}

impl ProviderChoice {
    fn load(&self) -> Result<Arc<Provider>> {
        let providers = Providers::load(self.providers_dir.as_deref())?;
        providers.get(&self.provider.trim().to_ascii_lowercase()).cloned().with_context(|| {
            let names: Vec<&str> = providers.iter().map(|provider| provider.name()).collect();
            format!("there is no provider `{}`; use one of {}", self.provider, names.join(", "))
        })
    }
}
