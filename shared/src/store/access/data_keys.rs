//! The data keys, and whether they seal payloads.

use crate::base::crypto::{Cipher, MasterKey, StoredKeys};
use crate::base::time::Time;
use crate::domain::operator::node::SILENT;
use crate::store::sql::{Database, On, Result, Tx};

/// Has the cipher go by what is stored now.
pub async fn load(mut on: On<'_>, cipher: &Cipher) -> Result<()> {
    let state = on.query("SELECT key_revision, seals_payloads FROM payhook_state").one(&mut on).await?;
    let (revision, seals_payloads) = (state.get("key_revision")?, state.get("seals_payloads")?);
    if revision != cipher.revision() {
        cipher.adopt(&StoredKeys { revision, seals_payloads, keys: all(on).await? });
    }
    Ok(())
}

pub async fn all(on: On<'_>) -> Result<Vec<(i64, Vec<u8>, bool)>> {
    let query = on.query("SELECT id, sealed, in_use FROM payhook_data_keys ORDER BY id");
    query.map(on, |row| Ok((row.get("id")?, row.get("sealed")?, row.get("in_use")?))).await
}

/// Also keeps other changes out until the transaction ends.
pub async fn revise(tx: &mut Tx) -> Result<()> {
    tx.query("UPDATE payhook_state SET key_revision = key_revision + 1").execute(tx).await.map(drop)
}

/// Its id is the time, so that a key which was lost is never taken for a later one.
pub async fn add(tx: &mut Tx, cipher: &Cipher, is_in_use: bool, now: Time) -> Result<()> {
    let id = all(On::Tx(tx)).await?.last().map_or(now.0, |(last, ..)| now.0.max(last + 1));
    let query = tx.query("INSERT INTO payhook_data_keys (id, sealed, in_use) VALUES ($1, $2, $3)");
    query.bind(id).bind(cipher.new_data_key()).bind(is_in_use).execute(tx).await.map(drop)
}

/// False if all were in use already.
pub async fn use_all(tx: &mut Tx) -> Result<bool> {
    Ok(tx.query("UPDATE payhook_data_keys SET in_use = TRUE WHERE NOT in_use").execute(tx).await? > 0)
}

/// False if they were sealed already.
pub async fn seal_payloads(tx: &mut Tx) -> Result<bool> {
    Ok(tx.query("UPDATE payhook_state SET seals_payloads = TRUE WHERE NOT seals_payloads").execute(tx).await? > 0)
}

/// The names of the live nodes that do not go by the present keys.
pub async fn nodes_behind(db: &Database, now: Time) -> Result<Vec<String>> {
    let sql =
        "SELECT name FROM payhook_nodes WHERE seen_at > $1 AND key_revision < (SELECT key_revision FROM payhook_state)";
    db.query(sql).bind(now - SILENT).map(db, |row| row.get("name")).await
}

pub async fn change_master(tx: &mut Tx, old: &MasterKey, new: &MasterKey) -> Result<()> {
    for (id, sealed, _) in all(On::Tx(tx)).await? {
        let Some(key) = old.open_data_key(&sealed) else { continue };
        let query = tx.query("UPDATE payhook_data_keys SET sealed = $1 WHERE id = $2");
        query.bind(new.seal_data_key(&key)).bind(id).execute(tx).await?;
    }
    Ok(())
}
