//! What has been erased, as keyed hashes, so that the archive can be read without it.

use std::collections::HashMap;

use uuid::Uuid;

use crate::base::crypto::Cipher;
use crate::store::sql::{Database, Result, Rows, Tx};

#[derive(Clone, Copy)]
pub enum Erased<'a> {
    Merchant(&'a str),
    Event(Uuid),
    /// Of one merchant, or of all.
    Reference(Option<&'a str>, &'a str),
}

impl Erased<'_> {
    pub fn hash(self, cipher: &Cipher) -> Vec<u8> {
        let name = match self {
            Erased::Merchant(id) => format!("\nerased merchant\n{id}"),
            Erased::Event(uid) => format!("\nerased event\n{uid}"),
            Erased::Reference(merchant_id, text) => {
                format!("\nerased reference\n{}\n{}", merchant_id.unwrap_or_default(), text.trim())
            }
        };
        cipher.hash(&name).0.to_vec()
    }
}

/// It holds for the events up to this uid.
pub async fn add(tx: &mut Tx, erased: Erased<'_>, until: Uuid) -> Result<()> {
    let mut rows = Rows::new("payhook_tombstones", "hash, until_uid").replacing(1);
    rows.push([erased.hash(&tx.cipher).into(), until.into()]);
    rows.insert(tx).await
}

/// Those of the hashes that are there, each with the last uid that it holds for.
pub async fn among(db: &Database, hashes: Vec<Vec<u8>>) -> Result<HashMap<Vec<u8>, Uuid>> {
    let query = db.query("SELECT hash, until_uid FROM payhook_tombstones WHERE").one_of("hash", hashes);
    Ok(query.map(db, |row| Ok((row.get("hash")?, row.get("until_uid")?))).await?.into_iter().collect())
}
