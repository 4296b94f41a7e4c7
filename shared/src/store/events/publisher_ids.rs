//! Finding events by the names that their publishers know them by.

use std::sync::Arc;

use uuid::Uuid;

use crate::base::id;
use crate::domain::events::event::{Event, NewEvent};
use crate::store::events;
use crate::store::publish::batch_keys;
use crate::store::sql::{On, Result, Row, Rows, Tx};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum By {
    Id,
    IdempotencyKey,
}

/// The kind of name, the merchant, and the name.
pub type Name = (By, Arc<str>, Arc<str>);

pub fn names(event: &NewEvent) -> impl Iterator<Item = Name> {
    let given = [(By::Id, &event.id), (By::IdempotencyKey, &event.idempotency_key)];
    given.into_iter().filter_map(|(by, name)| Some((by, event.content.merchant_id.clone(), name.clone()?)))
}

/// Makes no query unless there are names. Data of more than `most_bytes` is left empty.
pub async fn find(mut on: On<'_>, names: &[Name], most_bytes: usize) -> Result<Vec<(Name, Event)>> {
    let mut found = with_given_ids((&mut on).into(), names, most_bytes).await?;
    for by in [By::Id, By::IdempotencyKey] {
        found.extend(with_chosen_names((&mut on).into(), names, by, most_bytes).await?);
    }
    Ok(found)
}

fn columns(most_bytes: usize) -> String {
    format!("{}, CASE WHEN octet_length(data) <= {most_bytes} THEN data ELSE '' END AS data", events::COLUMNS)
}

/// Takes their names from events that are being erased, so that new events can have them.
pub async fn free(tx: &mut Tx, uids: &[Uuid]) -> Result<()> {
    let query = tx.query("UPDATE events SET id = NULL, idempotency_key = NULL WHERE");
    query.one_of("uid", uids.iter().copied()).execute(tx).await?;
    batch_keys::delete_of_events(tx, uids).await
}

async fn with_chosen_names(on: On<'_>, names: &[Name], by: By, most_bytes: usize) -> Result<Vec<(Name, Event)>> {
    let mut wanted = Rows::new("wanted", "merchant, name");
    for (_, merchant_id, name) in names.iter().filter(|name| name.0 == by) {
        wanted.push([merchant_id.into(), name.into()]);
    }
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let column = if by == By::Id { "id" } else { "idempotency_key" };
    let mut query = on.query(format!("SELECT {} FROM", columns(most_bytes)));
    let wanted = wanted.bind_as_table(&mut query);
    let join = on.dialect().find_for_each("events", "e", (column, "name"), "merchant_id = merchant");
    let cipher = on.cipher();
    let read = |row: &Row| {
        let event = events::read_event(row, &cipher)?;
        Ok(((by, event.content.merchant_id.clone(), row.get::<&str>(column)?.into()), event))
    };
    query.push(&format!("{wanted} CROSS JOIN {join}")).map(on, read).await
}

/// A publisher may send an event again under the id that payhook gave it. No unique index refuses that.
async fn with_given_ids(on: On<'_>, names: &[Name], most_bytes: usize) -> Result<Vec<(Name, Event)>> {
    let ids = names.iter().filter(|name| name.0 == By::Id);
    let uids: Vec<_> = ids.filter_map(|(.., event_id)| id::uid_behind(event_id)).collect();
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let query =
        on.query(format!("SELECT {} FROM events e WHERE id IS NULL AND", columns(most_bytes))).one_of("uid", uids);
    let named = |event: Event| ((By::Id, event.content.merchant_id.clone(), event.id.clone()), event);
    let cipher = on.cipher();
    query.map(on, |row| events::read_event(row, &cipher).map(named)).await
}
