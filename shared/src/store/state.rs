//! The one row of `payhook_state`.

use super::access::data_keys;
use super::sql::{Database, On, Result, StoreError, Tx};
use crate::base::crypto::{Cipher, MasterKey};
use crate::base::time::Time;

/// Opens the keys, which the first start makes.
pub async fn unlock(db: &Database, master_key: &MasterKey, now: Time) -> Result<Cipher> {
    if !db.has_master_key().await? {
        let (mut tx, fresh) = (db.write().await?, master_key.seal_data_key(&rand::random()));
        tx.query("UPDATE payhook_state SET data_key = $1 WHERE data_key IS NULL").bind(fresh).execute(&mut tx).await?;
        tx.commit().await?;
    }
    let sealed: Vec<u8> = db.query("SELECT data_key FROM payhook_state").one(db).await?.get("data_key")?;
    db.cipher.unlock(master_key, master_key.open_data_key(&sealed).ok_or_else(wrong_master_key)?);
    if data_keys::all(db.into()).await?.is_empty() {
        let mut tx = db.write().await?;
        data_keys::revise(&mut tx).await?;
        if data_keys::all((&mut tx).into()).await?.is_empty() {
            data_keys::add(&mut tx, &db.cipher, true, now).await?;
            tx.commit().await?;
        }
    }
    data_keys::load(db.into(), &db.cipher).await.map(|()| db.cipher.clone())
}

fn wrong_master_key() -> StoreError {
    StoreError::Setup("the master key is wrong: set PAYHOOK_MASTER_KEY to the one that seals this database".into())
}

pub async fn config_version<'a>(on: impl Into<On<'a>>) -> Result<i64> {
    let on = on.into();
    on.query("SELECT config_revision FROM payhook_state").one(on).await?.get("config_revision")
}

/// Also takes the row's lock, so changes to webhooks and keys commit in the order of their versions.
pub async fn next_config_version(tx: &mut Tx) -> Result<i64> {
    next_config_versions(tx, 1).await
}

/// Gives the last of them.
pub async fn next_config_versions(tx: &mut Tx, count: usize) -> Result<i64> {
    let sql = "UPDATE payhook_state SET config_revision = config_revision + $1 RETURNING config_revision";
    tx.query(sql).bind(count).one(tx).await?.get("config_revision")
}

/// Notes that the database has had its first admin key. True if it had none.
pub async fn claim_first_admin_key(tx: &mut Tx) -> Result<bool> {
    Ok(tx.query("UPDATE payhook_state SET admin_key_issued = TRUE WHERE NOT admin_key_issued").execute(tx).await? > 0)
}

/// When a snapshot that holds this `horizon` was first seen, if it is the one that was noted last.
pub async fn horizon_seen_at(db: &Database, horizon: i64) -> Result<Option<Time>> {
    let query = db.query("SELECT horizon_seen_at FROM payhook_state WHERE horizon = $1").bind(horizon);
    Ok(query.map(db, |row| row.time("horizon_seen_at")).await?.pop())
}

pub async fn note_horizon(db: &Database, horizon: i64, now: Time) -> Result<()> {
    let mut tx = db.write().await?;
    let query = tx.query("UPDATE payhook_state SET horizon = $1, horizon_seen_at = $2 WHERE horizon <> $1");
    query.bind(horizon).bind(now).execute(&mut tx).await?;
    tx.commit().await
}

pub async fn paused_since(db: &Database) -> Result<Option<Time>> {
    db.query("SELECT paused_at FROM payhook_state").one(db).await?.optional_time("paused_at")
}

/// No time resumes. False if it was so already.
pub async fn pause(tx: &mut Tx, since: Option<Time>) -> Result<bool> {
    let query = tx.query("UPDATE payhook_state SET paused_at = $1 WHERE (paused_at IS NULL) = $2");
    Ok(query.bind(since).bind(since.is_some()).execute(tx).await? > 0)
}

/// Notes that a process runs at this time, or with 0 that it has stopped.
pub async fn note_seen(tx: &mut Tx, at: Time) -> Result<()> {
    tx.query("UPDATE payhook_state SET seen_at = $1").bind(at).execute(tx).await.map(drop)
}

/// Seals all keys with `new`. False if that seals them already.
pub async fn reseal(tx: &mut Tx, old: &MasterKey, new: &MasterKey) -> Result<bool> {
    let query = tx.query("SELECT data_key FROM payhook_state").push(&tx.dialect().lock_for_change("payhook_state"));
    let sealed: Vec<u8> = query.one(&mut *tx).await?.get("data_key")?;
    if new.open_data_key(&sealed).is_some() {
        return Ok(false);
    }
    let resealed = new.seal_data_key(&old.open_data_key(&sealed).ok_or_else(wrong_master_key)?);
    data_keys::change_master(tx, old, new).await?;
    tx.query("UPDATE payhook_state SET data_key = $1").bind(resealed).execute(tx).await.map(|_| true)
}

/// Makes new keys, and deletes the API keys, sessions and stored answers of the old ones. Gives the next version.
pub async fn start_anew(tx: &mut Tx, master_key: &MasterKey, now: Time) -> Result<(i64, Cipher)> {
    let (version, data_key) = (next_config_version(tx).await?, rand::random());
    let query = tx.query("UPDATE payhook_state SET data_key = $1, admin_key_issued = FALSE");
    query.bind(master_key.seal_data_key(&data_key)).execute(tx).await?;
    for table in ["api_keys", "dashboard_passes", "payhook_requests", "payhook_data_keys"] {
        tx.query(format!("DELETE FROM {table}")).execute(tx).await?;
    }
    let cipher = Cipher::default();
    cipher.unlock(master_key, data_key);
    data_keys::revise(tx).await?;
    data_keys::add(tx, &cipher, true, now).await?;
    data_keys::load(tx.into(), &cipher).await.map(|()| (version, cipher))
}

impl Database {
    /// Whether this key opens the database.
    pub async fn opens_with(&self, master_key: &MasterKey) -> Result<bool> {
        let sealed: Option<Vec<u8>> =
            self.query("SELECT data_key FROM payhook_state").one(self).await?.get("data_key")?;
        Ok(sealed.is_some_and(|sealed| master_key.open_data_key(&sealed).is_some()))
    }

    pub async fn seals_payloads(&self) -> Result<bool> {
        self.query("SELECT seals_payloads FROM payhook_state").one(self).await?.get("seals_payloads")
    }

    /// Whether some master key has been used with this migrated database.
    pub async fn has_master_key(&self) -> Result<bool> {
        self.query("SELECT data_key IS NOT NULL AS sealed FROM payhook_state").one(self).await?.get("sealed")
    }
}
