//! `payhook keys rotate-master`. The new key is always kept somewhere before the database starts to need it.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use payhook_shared::crypto::MasterKey;
use payhook_shared::store::Database;
use secrecy::SecretString;

use super::print;
use crate::database::{self, MASTER_KEY_FILE, MIGRATIONS};
use crate::settings::DatabaseSettings;

/// Holds the new key from before the database is changed until it replaces the old one's file.
pub const NEXT_KEY_FILE: &str = "master.key.next";

pub async fn rotate(settings: &DatabaseSettings, new_text: Option<SecretString>) -> Result<()> {
    let new = new_text.as_ref().map(MasterKey::parse).transpose().context("PAYHOOK_NEW_MASTER_KEY is malformed")?;
    database::require_existing(settings)?;
    let database = database::connect(settings).await?;
    database.migrate(MIGRATIONS).await.context("cannot migrate the database")?;
    ensure!(database.has_master_key().await?, "this database has no master key yet; its first start sets one");
    let old = database::present_master_key(settings)?;
    let next_step = if settings.master_key.is_some() {
        let new = new.context("set PAYHOOK_NEW_MASTER_KEY to the new key; make one with `openssl rand -base64 32`")?;
        database.change_master_key(&old, &new).await?;
        "Set PAYHOOK_MASTER_KEY to the new one on every node before its next start.".to_owned()
    } else {
        replace_file(&database, &settings.data_dir, &old, new_text).await?;
        format!("The new one is in {}; back it up.", settings.data_dir.join(MASTER_KEY_FILE).display())
    };
    database.close().await;
    print(format!("Changed the master key. {next_step} Earlier backups still need the old one.\n"))
}

async fn replace_file(database: &Database, folder: &Path, old: &MasterKey, new: Option<SecretString>) -> Result<()> {
    let (path, next) = (folder.join(MASTER_KEY_FILE), folder.join(NEXT_KEY_FILE));
    ensure!(new.is_none() || !next.exists(), "an earlier change was cut short; run this with no new key to finish it");
    // Keeps a file that is there, since the database may be sealed with it already.
    database::create_secret_file(&next, &new.unwrap_or_else(MasterKey::generate_text))
        .with_context(|| format!("cannot write {}", next.display()))?;
    // Run as root, this must not lock the service's user out.
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, lchown};
        lchown(&next, Some(fs::metadata(&path)?.uid()), None)
            .with_context(|| format!("cannot give {} the owner of the old key", next.display()))?;
    }
    database.change_master_key(old, &database::read_master_key(&next)?).await?;
    fs::rename(&next, &path).with_context(|| format!("cannot move {} to {}", next.display(), path.display()))
}
