//! `payhook keys rotate-master` and `reset-master`. A new key is always kept somewhere before the database needs it.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use payhook_shared::clock::Clock;
use payhook_shared::crypto::MasterKey;
use payhook_shared::store::Database;
use secrecy::SecretString;

use super::actor;
use crate::database::{self, MASTER_KEY_FILE};
use crate::output::{note, print};
use crate::settings::DatabaseSettings;

/// Holds the new key from before the database is changed until it replaces the old one's file.
pub const NEXT_KEY_FILE: &str = "master.key.next";

pub async fn rotate(settings: &DatabaseSettings, new_text: Option<SecretString>) -> Result<()> {
    let new = new_text.as_ref().map(MasterKey::parse).transpose().context("PAYHOOK_NEW_MASTER_KEY is malformed")?;
    let database = connect(settings).await?;
    let old = database::present_master_key(settings)?;
    let next_step = if settings.master_key.is_some() || settings.master_key_command.is_some() {
        let new = new.context("set PAYHOOK_NEW_MASTER_KEY to the new key; make one with `openssl rand -base64 32`")?;
        database.change_master_key_as(&old, &new, &actor()).await?;
        "Give every node the new one, in PAYHOOK_MASTER_KEY or by its command, before its next start. Earlier backups still need the old one.".to_owned()
    } else {
        let (folder, path) = (&settings.data_dir, settings.data_dir.join(MASTER_KEY_FILE));
        database.change_master_key_as(&old, &prepare_next(folder, new_text, &path)?, &actor()).await?;
        let kept = install_next(folder)?;
        format!(
            "The new one is in {}; back it up. Earlier backups still need the old one, which is kept as {}.",
            path.display(),
            kept.display()
        )
    };
    database.close().await;
    print(format!("Changed the master key. {next_step}\n"))
}

pub async fn reset(settings: &DatabaseSettings, is_confirmed: bool) -> Result<()> {
    let (given, database) = (database::given_master_key(settings)?, connect(settings).await?);
    if let Ok(present) = database::present_master_key(settings) {
        ensure!(
            !database.opens_with(&present).await?,
            "the master key opens this database, so nothing is lost; `payhook keys rotate-master` changes it"
        );
    }
    let folder = &settings.data_dir;
    ensure!(
        !folder.join(NEXT_KEY_FILE).exists(),
        "a change of key was cut short; run `payhook keys rotate-master`, or move {NEXT_KEY_FILE} away"
    );
    if !is_confirmed {
        note(format!(
            "In {}, this deletes every API key and signing key, and every webhook's secret, headers and credentials.\n\
             {} Stop every payhook process, then type `reset` to go on:",
            database.name(),
            match database.seals_payloads().await? {
                true => "Payloads are sealed, so ALL EVENTS' DATA IS LOST, and what waits is cancelled.",
                false => "Events, the log and the queue stay.",
            }
        ));
        let mut answer = String::new();
        std::io::stdin().read_line(&mut answer)?;
        ensure!(
            ["reset", "yes"].contains(&answer.trim().to_lowercase().as_str()),
            "nothing was changed; confirm, or give --yes"
        );
    }
    let (new, place) = match given {
        Some(key) => (key, "the one in PAYHOOK_MASTER_KEY".to_owned()),
        None => {
            // The file comes first: if the reset then fails, running it again is all that is needed.
            prepare_next(folder, None, &database::file(settings)?.unwrap_or(folder.clone()))?;
            install_next(folder)?;
            (
                database::present_master_key(settings)?,
                format!("in {}; back it up", folder.join(MASTER_KEY_FILE).display()),
            )
        }
    };
    let webhooks = database.reset_master_key(&new, &actor()).await?;
    database.close().await;
    print(format!(
        "The master key is now {place}. Every API key is revoked; the next start prints a new admin key.\n\
         Webhooks that wait for a new secret: {webhooks}. Each goes on once it has one.\n"
    ))
}

async fn connect(settings: &DatabaseSettings) -> Result<Database> {
    database::require_existing(settings)?;
    let database = database::connect(settings).await?;
    database::migrate(&database, settings).await?;
    ensure!(database.has_master_key().await?, "this database has no master key yet; its first start sets one");
    Ok(database)
}

/// Writes the next key's file, for the owner of `model`. Keeps one that is there, as the database may need it already.
fn prepare_next(folder: &Path, new: Option<SecretString>, model: &Path) -> Result<MasterKey> {
    let next = folder.join(NEXT_KEY_FILE);
    ensure!(new.is_none() || !next.exists(), "an earlier change was cut short; run this with no new key to finish it");
    database::create_secret_file(&next, &new.unwrap_or_else(MasterKey::generate_text))
        .with_context(|| format!("cannot write {}", next.display()))?;
    // Run as root, this must not lock the service's user out.
    #[cfg(unix)]
    {
        use std::os::unix::fs::{MetadataExt, lchown};
        lchown(&next, Some(fs::metadata(model)?.uid()), None)
            .with_context(|| format!("cannot give {} the owner of {}", next.display(), model.display()))?;
    }
    database::read_master_key(&next)
}

/// Gives the path at which the old key's file is kept.
fn install_next(folder: &Path) -> Result<PathBuf> {
    let (path, next) = (folder.join(MASTER_KEY_FILE), folder.join(NEXT_KEY_FILE));
    let time = Clock::default().now().to_string().replace([':', '-', '.'], "");
    let kept = folder.join(format!("{MASTER_KEY_FILE}.until-{time}"));
    if path.exists() {
        fs::hard_link(&path, &kept)
            .or_else(|_| fs::copy(&path, &kept).map(drop))
            .with_context(|| format!("cannot write {}", kept.display()))?;
    }
    fs::rename(&next, &path).with_context(|| format!("cannot move {} to {}", next.display(), path.display()))?;
    Ok(kept)
}
