//! What each webhook took before each change, so that an event's routing can be told as it was.

use std::collections::HashMap;

use uuid::Uuid;

use crate::base::id;
use crate::base::time::Time;
use crate::domain::history::skip_reason::Subscription;
use crate::store::sql::{Database, Result, Row, Rows, Tx};

/// Keeps what the webhook's row says, as having held until now. Comes before the row is changed.
pub async fn keep(tx: &mut Tx, number: i64, now: Time) -> Result<()> {
    let sql = "INSERT INTO payhook_subscriptions (webhook_number, until_uid, disabled, mode, events, filter, channels)
        SELECT number, $1, status = 'disabled', mode, events, filter, channels FROM webhooks WHERE number = $2";
    tx.query(sql).bind(id::new(now)).bind(number).execute(tx).await.map(drop)
}

/// For those of the webhooks that have changed since the event, what held for it.
pub async fn as_of(
    db: &Database,
    numbers: impl Iterator<Item = i64>,
    event_uid: Uuid,
) -> Result<HashMap<i64, Subscription>> {
    let (mut query, mut wanted) = (db.query("").bind(event_uid), Rows::new("wanted", "wanted_number"));
    numbers.for_each(|number| wanted.push([number.into()]));
    if wanted.is_empty() {
        return Ok(HashMap::new());
    }
    let first = "webhook_number = wanted_number AND until_uid = (SELECT until_uid FROM payhook_subscriptions
        WHERE webhook_number = wanted_number AND until_uid > $1 ORDER BY until_uid LIMIT 1)";
    let (wanted, join) =
        (wanted.bind_as_table(&mut query), db.dialect().search_for_each("payhook_subscriptions", "s", first));
    let read = |row: &Row| {
        let (disabled, mode, events, filter) =
            (row.get("disabled")?, row.name("mode")?, row.json("events")?, row.get("filter")?);
        Ok((
            row.get("webhook_number")?,
            Subscription { disabled, mode, events, filter, channels: row.list("channels")? },
        ))
    };
    Ok(query
        .push(&format!(
            "SELECT webhook_number, disabled, mode, events, filter, channels FROM {wanted} CROSS JOIN {join}"
        ))
        .map(db, read)
        .await?
        .into_iter()
        .collect())
}

pub async fn forget(tx: &mut Tx, numbers: impl IntoIterator<Item = i64>) -> Result<()> {
    tx.query("DELETE FROM payhook_subscriptions WHERE").one_of("webhook_number", numbers).execute(tx).await.map(drop)
}

/// Deletes what stopped holding before the `oldest` event.
pub async fn prune(tx: &mut Tx, oldest: Uuid) -> Result<()> {
    tx.query("DELETE FROM payhook_subscriptions WHERE until_uid < $1").bind(oldest).execute(tx).await.map(drop)
}
