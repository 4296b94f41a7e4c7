//! Events that were accepted before under the same id or idempotency key.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Accepted, DeliveryRef, PublishError};
use crate::event::{Content, Event, NewEvent};
use crate::id;
use crate::store::sql::{Engine, On, Result, Row, Rows};
use crate::store::{deliveries, events};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum By {
    Id,
    IdempotencyKey,
}

/// The kind of name, the merchant, and the name.
type Name = (By, Arc<str>, Arc<str>);

fn names(event: &NewEvent) -> impl Iterator<Item = Name> {
    let given = [(By::Id, &event.id), (By::IdempotencyKey, &event.idempotency_key)];
    given.into_iter().filter_map(|(by, name)| Some((by, event.content.merchant_id.clone(), name.clone()?)))
}

pub fn accepted(event: &Event, deliveries: Vec<DeliveryRef>) -> Accepted {
    let (merchant_id, event_type) = (event.content.merchant_id.clone(), event.content.event_type.clone());
    Accepted {
        id: event.id.clone(),
        merchant_id,
        event_type,
        created_at: event.created_at(),
        deliveries,
        repeated: false,
    }
}

async fn with_chosen_names(on: On<'_>, names: &[Name], by: By) -> Result<Vec<(Name, Event)>> {
    let mut wanted = Rows::new("wanted", "merchant, name");
    for (_, merchant_id, name) in names.iter().filter(|name| name.0 == by) {
        wanted.push([merchant_id.into(), name.into()]);
    }
    if wanted.is_empty() {
        return Ok(Vec::new());
    }
    let column = if by == By::Id { "id" } else { "idempotency_key" };
    let mut query = on.query("SELECT e.* FROM");
    let wanted = wanted.bind_as_table(&mut query);
    let same = format!("{} AND merchant_id = merchant", on.engine().leading(column, "name"));
    let join = match on.engine() {
        Engine::Sqlite => format!("events e ON {same}"),
        Engine::Postgres => format!("LATERAL (SELECT * FROM events WHERE {same} ORDER BY {column} LIMIT 1) e"),
    };
    let read = |row: &Row| {
        let event = events::read_event(row)?;
        Ok(((by, event.content.merchant_id.clone(), row.get::<&str>(column)?.into()), event))
    };
    query.push(&format!("{wanted} CROSS JOIN {join}")).map(on, read).await
}

/// A publisher may send an event again under the id that payhook gave it.
async fn with_given_ids(on: On<'_>, names: &[Name]) -> Result<Vec<(Name, Event)>> {
    let ids = names.iter().filter(|name| name.0 == By::Id);
    let uids: Vec<_> = ids.filter_map(|(.., event_id)| id::uid_behind(event_id)).collect();
    if uids.is_empty() {
        return Ok(Vec::new());
    }
    let query = on.query("SELECT * FROM events WHERE id IS NULL AND").one_of("uid", uids);
    let named = |event: Event| ((By::Id, event.content.merchant_id.clone(), event.id.clone()), event);
    query.map(on, |row| events::read_event(row).map(named)).await
}

#[derive(Default)]
pub struct Earlier(HashMap<Name, (Content, Accepted)>);

impl Earlier {
    /// Makes no query unless some event is named by its publisher.
    pub async fn find(mut on: On<'_>, events: &[&NewEvent]) -> Result<Earlier> {
        let wanted: Vec<Name> = events.iter().flat_map(|event| names(event)).collect();
        let mut found = with_given_ids((&mut on).into(), &wanted).await?;
        for by in [By::Id, By::IdempotencyKey] {
            found.extend(with_chosen_names((&mut on).into(), &wanted, by).await?);
        }
        let uids: BTreeSet<_> = found.iter().map(|(_, event)| event.uid).collect();
        let mut links = deliveries::of_events(on, &Vec::from_iter(uids)).await?;
        links.sort_by_key(|link| link.webhook_number);
        let mut earlier = Earlier::default();
        for (name, event) in found {
            let first = links.iter().filter(|link| link.event_uid == event.uid && !link.replayed);
            let answer =
                accepted(&event, first.map(|link| DeliveryRef { id: link.id, webhook_id: link.webhook_id }).collect());
            earlier.0.insert(name, (event.content, answer));
        }
        Ok(earlier)
    }

    /// The first answer if the event is a repeat, and an error if only its name is.
    pub fn answer(&self, event: &NewEvent, index: usize) -> Result<Option<Accepted>, PublishError> {
        let Some((by, (content, first))) = names(event).find_map(|name| Some((name.0, self.0.get(&name)?))) else {
            return Ok(None);
        };
        let other_id = event.id.as_ref().is_some_and(|id| *id != first.id).then_some("id");
        match content.difference(&event.content).or(other_id) {
            Some(field) => {
                Err(PublishError::Conflict { index, by: if by == By::Id { "`id`" } else { "Idempotency-Key" }, field })
            }
            None => Ok(Some(Accepted { repeated: true, ..first.clone() })),
        }
    }

    pub fn add(&mut self, event: &NewEvent, answer: &Accepted) {
        self.0.extend(names(event).map(|name| (name, (event.content.clone(), answer.clone()))));
    }

    pub fn remove(&mut self, event: &NewEvent) {
        names(event).for_each(|name| drop(self.0.remove(&name)));
    }
}
