//! `payhook keys`. It works on the database, so it needs no API key and no running server.

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use payhook_shared::key::{NewKey, Role};
use payhook_shared::mode::Mode;
use payhook_shared::page::Paging;
use payhook_shared::provider::Providers;
use payhook_shared::store::Store;
use secrecy::{ExposeSecret, SecretString};
use uuid::Uuid;

use super::{master_key, print};
use crate::database;
use crate::settings::{self, DatabaseSettings};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an API key and print it, this once
    Create {
        #[command(flatten)]
        key: KeyOptions,
        #[command(flatten)]
        database: DatabaseSettings,
    },
    /// List the API keys, newest first, in columns separated by tabs
    List {
        /// Only this merchant's
        #[arg(long, env = "PAYHOOK_MERCHANT_ID", value_name = "ID")]
        merchant_id: Option<String>,
        /// Add the columns after NAME
        #[arg(long, env = "PAYHOOK_LONG", value_parser = BoolishValueParser::new())]
        long: bool,
        #[command(flatten)]
        database: DatabaseSettings,
    },
    /// Revoke an API key, at once on every node
    Revoke {
        /// Its id, from `payhook keys list`
        id: Uuid,
        #[command(flatten)]
        database: DatabaseSettings,
    },
    /// Change the master key; running processes carry on, and need the new one at their next start
    RotateMaster {
        /// Base64 of 32 bytes [default: generated, if the master key is the file in the data folder]
        #[arg(long, env = "PAYHOOK_NEW_MASTER_KEY", hide_env_values = true, value_name = "KEY")]
        new_master_key: Option<SecretString>,
        #[command(flatten)]
        database: DatabaseSettings,
    },
}

#[derive(clap::Args)]
pub struct KeyOptions {
    /// What the key may do
    #[arg(long, env = "PAYHOOK_ROLE", value_parser = role())]
    role: Role,
    /// Confine the key to one merchant; the role manage needs it
    #[arg(long, env = "PAYHOOK_MERCHANT_ID", value_name = "ID")]
    merchant_id: Option<String>,
    /// Confine the key to live or to test data
    #[arg(long, env = "PAYHOOK_MODE", default_value = "both", value_parser = settings::mode())]
    mode: Mode,
    /// A note on who holds it
    #[arg(long, env = "PAYHOOK_NAME")]
    name: Option<String>,
    /// Import a key that its holder already has
    #[arg(long, env = "PAYHOOK_KEY", hide_env_values = true, allow_hyphen_values = true)]
    key: Option<SecretString>,
}

fn role() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.iter().map(|role| role.as_str())).try_map(|name| name.parse::<Role>())
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Create { key, database } => with_store(&database, async |store| create(store, key).await).await,
        Command::List { merchant_id, long, database } => {
            with_store(&database, async |store| list(store, merchant_id.as_deref().map(str::trim), long).await).await
        }
        Command::Revoke { id, database } => with_store(&database, async |store| revoke(store, id).await).await,
        Command::RotateMaster { new_master_key, database } => master_key::rotate(&database, new_master_key).await,
    }
}

async fn with_store(settings: &DatabaseSettings, work: impl AsyncFnOnce(&Store) -> Result<()>) -> Result<()> {
    database::require_existing(settings)?;
    let store = database::open(settings, Providers::load(None)?).await?;
    let result = work(&store).await;
    store.close().await;
    result
}

async fn create(store: &Store, options: KeyOptions) -> Result<()> {
    let imported = options.key.as_ref().map(ExposeSecret::expose_secret);
    let mut new = NewKey::new(options.role, options.merchant_id.as_deref(), options.name.as_deref(), imported)
        .map_err(|invalid| anyhow!("--{} {}", invalid.field.replace("Id", "-id"), invalid.reason))?;
    new.mode = options.mode;
    let stored = store.create_key(&new).await?.context("--key is already in use")?;
    eprintln!("Created the {} key {}. It is stored hashed, and shown only now.", stored.role, stored.id);
    print(format!("{}\n", new.text.expose_secret()))
}

async fn list(store: &Store, merchant_id: Option<&str>, long: bool) -> Result<()> {
    let print_row = |cells: &[&str]| print(cells[..if long { cells.len() } else { 5 }].join("\t") + "\n");
    print_row(&["ID", "CREATED", "ROLE", "MERCHANT", "NAME", "MODE"])?;
    let mut paging = Paging::first(1000);
    loop {
        let page = store.keys(merchant_id, paging).await?;
        for key in page.data {
            let (merchant_id, name) = (key.merchant_id.unwrap_or_default(), key.name.unwrap_or_default());
            let (id, created_at) = (key.id.to_string(), key.created_at.to_string());
            print_row(&[&id, &created_at, key.role.as_str(), &merchant_id, &name, key.mode.as_str()])?;
        }
        paging.cursor = page.next_cursor;
        if paging.cursor.is_none() {
            return Ok(());
        }
    }
}

async fn revoke(store: &Store, id: Uuid) -> Result<()> {
    ensure!(store.revoke_key(id).await?, "there is no key with the id {id}; `payhook keys list` shows them");
    print(format!("Revoked {id}.\n"))
}
