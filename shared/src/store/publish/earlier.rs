//! Events that were accepted before under the same id or idempotency key.

use std::collections::HashMap;
use std::sync::Arc;

use super::{Accepted, DeliveryRef, PublishError};
use crate::event::{Content, Event, NewEvent};
use crate::store::sql::{Engine, On, Result, Rows};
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

#[derive(Default)]
pub struct Earlier(HashMap<Name, (Content, Accepted)>);

impl Earlier {
    /// Makes no query unless some event is named by its publisher.
    pub async fn find(mut on: On<'_>, events: &[&NewEvent]) -> Result<Earlier> {
        let mut earlier = Earlier::default();
        for (by, column) in [(By::Id, "id"), (By::IdempotencyKey, "idempotency_key")] {
            let mut wanted = Rows::new("wanted", "merchant, name");
            for (_, merchant_id, name) in events.iter().flat_map(|event| names(event)).filter(|name| name.0 == by) {
                wanted.push([(&merchant_id).into(), (&name).into()]);
            }
            if wanted.is_empty() {
                continue;
            }
            let mut query = on.query("SELECT e.* FROM");
            let wanted = wanted.bind_as_table(&mut query);
            let same = format!("{} AND merchant_id = merchant", on.engine().leading(column, "name"));
            let join = match on.engine() {
                Engine::Sqlite => format!("events e ON {same}"),
                Engine::Postgres => format!("LATERAL (SELECT * FROM events WHERE {same} ORDER BY {column} LIMIT 1) e"),
            };
            let found = query.push(&format!("{wanted} CROSS JOIN {join}"));
            let found =
                found.map(&mut on, |row| Ok((Arc::from(row.get::<&str>(column)?), events::read_event(row)?))).await?;
            let uids: std::collections::BTreeSet<_> = found.iter().map(|(_, event)| event.uid).collect();
            let mut links = deliveries::of_events((&mut on).into(), &Vec::from_iter(uids)).await?;
            links.sort_by_key(|link| link.webhook_number);
            for (name, event) in found {
                let first = links.iter().filter(|link| link.event_uid == event.uid && !link.replayed);
                let answer = accepted(
                    &event,
                    first.map(|link| DeliveryRef { id: link.id, webhook_id: link.webhook_id }).collect(),
                );
                earlier.0.insert((by, event.content.merchant_id.clone(), name), (event.content, answer));
            }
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
