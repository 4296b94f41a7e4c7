//! Rows of `payhook_batch_keys`.

use std::sync::Arc;

use uuid::Uuid;

use crate::store::sql::{On, Result, Row, Rows, Tx};

/// The key, and one of the batch's merchants.
pub type BatchName = (Arc<str>, Arc<str>);

pub struct BatchKey {
    pub name: BatchName,
    pub shape: i64,
    pub event_uid: Uuid,
}

pub fn rows(keys: impl IntoIterator<Item = BatchKey>) -> Rows {
    let mut rows = Rows::new("payhook_batch_keys", "name, merchant_id, shape, event_uid");
    for BatchKey { name: (key, merchant_id), shape, event_uid } in keys {
        rows.push([(&key).into(), (&merchant_id).into(), shape.into(), event_uid.into()]);
    }
    rows
}

/// Makes no query unless there are names.
pub async fn find(on: On<'_>, names: impl IntoIterator<Item = BatchName>) -> Result<Vec<BatchKey>> {
    let mut wanted = Rows::new("wanted", "given, merchant");
    names.into_iter().for_each(|(key, merchant_id)| wanted.push([(&key).into(), (&merchant_id).into()]));
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let mut query = on.query("SELECT name, merchant_id, shape, event_uid FROM");
    let wanted = wanted.bind_as_table(&mut query);
    let join = on.dialect().search_for_each("payhook_batch_keys", "b", "name = given AND merchant_id = merchant");
    let read = |row: &Row| {
        let name = (row.get::<&str>("name")?.into(), row.get::<&str>("merchant_id")?.into());
        Ok(BatchKey { name, shape: row.get("shape")?, event_uid: row.get("event_uid")? })
    };
    query.push(&format!("{wanted} CROSS JOIN {join}")).map(on, read).await
}

pub async fn delete_of_events(tx: &mut Tx, uids: &[Uuid]) -> Result<()> {
    let query = tx.query("DELETE FROM payhook_batch_keys WHERE").one_of("event_uid", uids.iter().copied());
    query.execute(tx).await.map(drop)
}
