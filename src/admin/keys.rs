//! `payhook keys`. It works on the database, so it needs no API key and no running server.

use anyhow::{Context, Result, anyhow, ensure};
use clap::builder::{BoolishValueParser, PossibleValuesParser, TypedValueParser};
use payhook_shared::key::{NewKey, Role};
use payhook_shared::mode::Mode;
use payhook_shared::page::Paging;
use payhook_shared::provider::Providers;
use payhook_shared::store::Store;
use payhook_shared::time::Time;
use secrecy::{ExposeSecret, SecretString};
use uuid::Uuid;

use super::master_key;
use crate::output::{note, print};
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
        #[arg(required_unless_present = "key")]
        id: Option<Uuid>,
        /// The key itself, in place of its id
        #[arg(long, env = "PAYHOOK_KEY", hide_env_values = true, allow_hyphen_values = true)]
        key: Option<SecretString>,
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
    /// Make a new data key; the servers then seal all that is stored with it
    RotateData(DatabaseSettings),
    /// For a lost master key: keep events, the log and the queue; revoke every key; pause every webhook until it has a new secret
    ResetMaster {
        /// Do not ask first
        #[arg(long, env = "PAYHOOK_YES", value_parser = BoolishValueParser::new())]
        yes: bool,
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
    /// Refuse it from this time on, as in 2030-01-31T00:00:00Z
    #[arg(long, env = "PAYHOOK_EXPIRES_AT", value_name = "TIME", value_parser = |text: &str| text.parse::<Time>().map_err(|error| error.to_string()))]
    expires_at: Option<Time>,
    /// Import a key that its holder already has
    #[arg(long, env = "PAYHOOK_KEY", hide_env_values = true, allow_hyphen_values = true)]
    key: Option<SecretString>,
}

fn role() -> impl TypedValueParser<Value = Role> {
    PossibleValuesParser::new(Role::ALL.iter().map(|role| role.as_str())).try_map(|name| name.parse::<Role>())
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::RotateData(database) => {
            with_store(&database, async |store| Ok(store.rotate_data_key().await?)).await?;
            print("Made a new data key. The servers reseal in the background; `payhook doctor` shows what is left.\n")
        }
        Command::Create { key, database } => with_store(&database, async |store| create(store, key).await).await,
        Command::List { merchant_id, long, database } => {
            with_store(&database, async |store| list(store, merchant_id.as_deref().map(str::trim), long).await).await
        }
        Command::Revoke { id, key, database } => {
            with_store(&database, async |store| revoke(store, id, key).await).await
        }
        Command::RotateMaster { new_master_key, database } => master_key::rotate(&database, new_master_key).await,
        Command::ResetMaster { yes, database } => master_key::reset(&database, yes).await,
    }
}

async fn with_store(settings: &DatabaseSettings, work: impl AsyncFnOnce(&Store) -> Result<()>) -> Result<()> {
    super::with_store(settings, Providers::load(None)?, work).await
}

async fn create(store: &Store, options: KeyOptions) -> Result<()> {
    let imported = options.key.as_ref().map(ExposeSecret::expose_secret);
    let mut new = NewKey::new(options.role, options.merchant_id.as_deref(), options.name.as_deref(), imported)
        .map_err(|invalid| anyhow!("--{} {}", invalid.field.replace("Id", "-id"), invalid.reason))?;
    (new.mode, new.expires_at) = (options.mode, options.expires_at);
    ensure!(new.expires_at.is_none_or(|end| end > store.clock().now()), "--expires-at must be in the future");
    let stored = store.create_key(&new).await?.context("--key is already in use")?;
    note(format!("Created the {} key {}. It is stored hashed, and shown only now.", stored.role, stored.id));
    print(format!("{}\n", new.text.expose_secret()))
}

async fn list(store: &Store, merchant_id: Option<&str>, long: bool) -> Result<()> {
    let print_row = |cells: &[&str]| print(cells[..if long { cells.len() } else { 5 }].join("\t") + "\n");
    print_row(&["ID", "CREATED", "ROLE", "MERCHANT", "NAME", "MODE", "HINT", "CREATED BY", "LAST USED", "EXPIRES"])?;
    let mut paging = Paging::first(1000);
    loop {
        let page = store.keys(merchant_id, paging).await?;
        for key in page.data {
            let (merchant_id, name) = (key.merchant_id.unwrap_or_default(), key.name.unwrap_or_default());
            let (id, created_at) = (key.id.to_string(), key.created_at.to_string());
            let [used, end] =
                [key.last_used_at, key.expires_at].map(|time| time.map_or(String::new(), |time| time.to_string()));
            let (hint, maker) = (key.hint.unwrap_or_default(), key.created_by.unwrap_or_default());
            print_row(&[
                &id,
                &created_at,
                key.role.as_str(),
                &merchant_id,
                &name,
                key.mode.as_str(),
                &hint,
                &maker,
                &used,
                &end,
            ])?;
        }
        paging.cursor = page.next_cursor;
        if paging.cursor.is_none() {
            return Ok(());
        }
    }
}

async fn revoke(store: &Store, id: Option<Uuid>, key: Option<SecretString>) -> Result<()> {
    let id = match (id, key) {
        (Some(id), _) => id,
        (None, key) => {
            let hash = store.hash_key(key.unwrap_or_default().expose_secret().trim());
            store.find_key(hash).await?.context("no stored key has this value; it may have been revoked")?.id
        }
    };
    ensure!(store.revoke_key(id).await?, "there is no key with the id {id}; `payhook keys list` shows them");
    print(format!("Revoked {id}.\n"))
}
