//! From settings to an open store: the data folder, the master key and the migrations.

use std::fs::{self, DirBuilder, OpenOptions};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, bail};
use payhook_shared::crypto::MasterKey;
use payhook_shared::provider::Providers;
use payhook_shared::store::{Database, Migration, Store};
use secrecy::{ExposeSecret, SecretString};

use crate::settings::DatabaseSettings;

macro_rules! migrations {
    ($($name:literal),+) => {
        &[$(Migration {
            sqlite: include_str!(concat!("../migrations/sqlite/", $name, ".sql")),
            postgres: include_str!(concat!("../migrations/postgres/", $name, ".sql")),
        }),+]
    };
}

/// Add to the end only, and never edit one that has been released.
pub const MIGRATIONS: &[Migration] = migrations!["0001_initial", "0002_modes_and_jobs", "0003_twins_and_order"];

const DATABASE_FILE: &str = "payhook.db";
pub const MASTER_KEY_FILE: &str = "master.key";

pub async fn connect(settings: &DatabaseSettings) -> Result<Database> {
    let connections = settings.database_connections;
    let database = match &settings.database_url {
        Some(url) => Database::connect_through(url.expose_secret(), connections, settings.database_pooler).await,
        None => {
            create_data_dir(&settings.data_dir)?;
            Database::open_file(&settings.data_dir.join(DATABASE_FILE), connections).await
        }
    };
    database.context("cannot open the database (--database-url)")
}

/// `None` for PostgreSQL.
pub fn file(settings: &DatabaseSettings) -> Result<Option<PathBuf>> {
    match &settings.database_url {
        Some(url) => Ok(Database::file_of(url.expose_secret())?),
        None => Ok(Some(settings.data_dir.join(DATABASE_FILE))),
    }
}

/// For commands that would mislead if, run in the wrong folder, they made a new database.
pub fn require_existing(settings: &DatabaseSettings) -> Result<()> {
    match file(settings)? {
        Some(path) if !path.try_exists().with_context(|| format!("cannot read {}", path.display()))? => bail!(
            "there is no database at {}; give the server's --data-dir or --database-url, or make one with `payhook migrate`",
            path.display()
        ),
        _ => Ok(()),
    }
}

/// Those that this process knows.
pub fn migrations(settings: &DatabaseSettings) -> Result<Vec<Migration>> {
    let next = settings.test_next_migration.as_ref().map(fs::read_to_string).transpose()?.map(|script| &*script.leak());
    Ok(MIGRATIONS.iter().copied().chain(next.map(|script| Migration { sqlite: script, postgres: script })).collect())
}

/// Gives how many migrations it applied.
pub async fn migrate(database: &Database, settings: &DatabaseSettings) -> Result<usize> {
    database.migrate(&migrations(settings)?).await.context("cannot migrate the database")
}

/// Connects, migrates and unlocks. A server logs which database it has.
pub async fn open(settings: &DatabaseSettings, providers: Providers, is_server: bool) -> Result<Store> {
    let given = given_master_key(settings)?;
    let database = connect(settings).await?;
    migrate(&database, settings).await?;
    if is_server {
        tracing::info!("using {}", database.name());
    }
    for fault in database.setting_faults().await? {
        tracing::warn!("the database needs attention: {}; {}", fault.text, fault.fix);
    }
    let master_key = match given {
        Some(key) => key,
        None => master_key_from_file(&settings.data_dir, database.has_master_key().await?)?,
    };
    Ok(Store::open(database, &master_key, providers).await?)
}

/// `None` means the one in the data folder.
pub fn given_master_key(settings: &DatabaseSettings) -> Result<Option<MasterKey>> {
    if let Some(command) = &settings.master_key_command {
        return master_key_from_command(command)
            .context("cannot get the master key from --master-key-command")
            .map(Some);
    } else if settings.master_key.is_none() && file(settings)?.is_none() {
        bail!("PostgreSQL needs PAYHOOK_MASTER_KEY, the same on every node; make one with `openssl rand -base64 32`");
    }
    settings.master_key.as_ref().map(MasterKey::parse).transpose().context("PAYHOOK_MASTER_KEY is malformed")
}

/// The master key of a database that has one.
pub fn present_master_key(settings: &DatabaseSettings) -> Result<MasterKey> {
    given_master_key(settings)?.map_or_else(|| master_key_from_file(&settings.data_dir, true), Ok)
}

fn master_key_from_command(command: &str) -> Result<MasterKey> {
    let (shell, option) = if cfg!(windows) { ("cmd", "/C") } else { ("sh", "-c") };
    let output = Command::new(shell).args([option, command]).stdin(Stdio::null()).stderr(Stdio::inherit()).output()?;
    if !output.status.success() {
        bail!("it ended with {}", output.status);
    }
    Ok(MasterKey::parse(&payhook_shared::text::decode(&output.stdout)?.as_ref().into())?)
}

fn create_data_dir(path: &Path) -> Result<()> {
    let mut builder = DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(path).with_context(|| format!("cannot create {} (--data-dir)", path.display()))
}

fn master_key_from_file(data_dir: &Path, database_has_one: bool) -> Result<MasterKey> {
    let path = data_dir.join(MASTER_KEY_FILE);
    if !path.exists() {
        if database_has_one {
            bail!(
                "the master key of this database is missing: set PAYHOOK_MASTER_KEY, or restore {}; if it is lost, `payhook keys reset-master` keeps the events and the log",
                path.display()
            );
        }
        create_data_dir(data_dir)?;
        create_secret_file(&path, &MasterKey::generate_text())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    read_master_key(&path)
}

pub fn read_master_key(path: &Path) -> Result<MasterKey> {
    let read = || -> Result<MasterKey> {
        Ok(MasterKey::parse(&payhook_shared::text::decode(&fs::read(path)?)?.as_ref().into())?)
    };
    read().with_context(|| format!("cannot read the master key in {}", path.display()))
}

/// The file appears whole or not at all, and of processes that start together the first one's stays.
pub fn create_secret_file(path: &Path, secret: &SecretString) -> io::Result<()> {
    let draft = path.with_extension(format!("{}.new", std::process::id()));
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create(true).truncate(true).open(&draft)?;
    writeln!(file, "{}", secret.expose_secret())?;
    file.sync_all()?;
    let linked = fs::hard_link(&draft, path);
    fs::remove_file(&draft)?;
    #[cfg(unix)]
    path.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())?;
    linked.or_else(|error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
}
