//! Events that were accepted before under the same id or idempotency key.

use std::collections::{BTreeSet, HashMap};

use super::submission::PublishError;
use crate::domain::accepted::{Accepted, DeliveryRef};
use crate::domain::event::{Content, NewEvent};
use crate::store::log::links;
use crate::store::log::names::{self, By, Name};
use crate::store::sql::{On, Result};

fn names(event: &NewEvent) -> impl Iterator<Item = Name> {
    let given = [(By::Id, &event.id), (By::IdempotencyKey, &event.idempotency_key)];
    given.into_iter().filter_map(|(by, name)| Some((by, event.content.merchant_id.clone(), name.clone()?)))
}

#[derive(Default)]
pub struct Earlier(HashMap<Name, (Content, Accepted)>);

impl Earlier {
    /// Makes no query unless some event is named by its publisher.
    pub async fn find(mut on: On<'_>, events: &[&NewEvent]) -> Result<Earlier> {
        let wanted: Vec<Name> = events.iter().flat_map(|event| names(event)).collect();
        let found = names::find((&mut on).into(), &wanted).await?;
        let uids: BTreeSet<_> = found.iter().map(|(_, event)| event.uid).collect();
        let mut links = links::of_events(on, &Vec::from_iter(uids)).await?;
        links.sort_by_key(|link| link.webhook_number);
        let mut earlier = Earlier::default();
        for (name, event) in found {
            let first = links.iter().filter(|link| link.event_uid == event.uid && !link.replayed);
            let answer = Accepted::new(
                &event,
                first.map(|link| DeliveryRef { id: link.id, webhook_id: link.webhook_id }).collect(),
            );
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
