//! Commands for the operator's shell.

pub mod archive;
pub mod copy;
pub mod doctor;
pub mod keys;
mod master_key;
pub mod migrate;
pub mod sending;
pub mod transfer;

use anyhow::Result;
use payhook_shared::audit::Actor;
use payhook_shared::provider::Providers;
use payhook_shared::store::Store;

use crate::database;
use crate::output::print;
use crate::settings::DatabaseSettings;

/// Who the audit log names.
fn actor() -> Actor {
    let user = ["SUDO_USER", "USER", "USERNAME"].into_iter().find_map(|name| std::env::var(name).ok());
    Actor { user, ..Actor::named("command line") }
}

async fn with_store<T>(
    settings: &DatabaseSettings,
    providers: Providers,
    work: impl AsyncFnOnce(&Store) -> Result<T>,
) -> Result<T> {
    database::require_existing(settings)?;
    let store = database::open(settings, providers, false).await?.done_by(actor());
    let result = work(&store).await;
    store.close().await;
    result
}

pub fn print_completions(shell: clap_complete::Shell, mut command: clap::Command) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "payhook", &mut script);
    print(script)
}
