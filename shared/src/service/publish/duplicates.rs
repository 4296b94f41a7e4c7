//! Events that were accepted before under the same id or idempotency key.

use std::collections::{BTreeSet, HashMap};

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::costly_work::{CostlyWork, DuplicateData, Questions, SMALL_DATA};
use super::error::PublishError;
use super::routing_cache::RoutingCache;
use crate::domain::events::event::{Content, NewEvent};
use crate::domain::publish::accepted::Accepted;
use crate::store::events::publisher_ids::{self, By, Name};
use crate::store::publish::batch_keys::{self, BatchKey, BatchName};
use crate::store::sql::{On, Result};

fn names(event: &NewEvent) -> impl Iterator<Item = Name> {
    let given = [(By::Id, &event.id), (By::IdempotencyKey, &event.idempotency_key)];
    given.into_iter().filter_map(|(by, name)| Some((by, event.content.merchant_id.clone(), name.clone()?)))
}

/// The key that a batch came with. Each of its events has that, a line break and its index.
fn batch_key(event: &NewEvent) -> Option<BatchName> {
    let (key, _) = event.idempotency_key.as_deref()?.split_once('\n')?;
    Some((key.into(), event.content.merchant_id.clone()))
}

/// With the events' own names, which are checked against their content, this tells one batch from another.
fn shape(batch: &[NewEvent]) -> i64 {
    let names = batch.iter().flat_map(|event| [&event.content.merchant_id, event.id.as_deref().unwrap_or_default()]);
    xxh3_64(names.collect::<Vec<&str>>().join("\n").as_bytes()).cast_signed()
}

/// When to find out whether a name is taken, or whether another node has made a greater uid.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Check {
    First,
    /// Spares two reads, but the insert fails if either is so.
    OnInsert,
}

#[derive(Default)]
pub struct Duplicates {
    events: HashMap<Name, (Content, Accepted)>,
    shapes: HashMap<BatchName, i64>,
    /// Those that have yet to be stored.
    pub new_batch_keys: Vec<BatchKey>,
}

impl Duplicates {
    /// Makes no query unless some event is named by its publisher.
    pub async fn find(
        mut on: On<'_>,
        routing_cache: &RoutingCache,
        events: &[&NewEvent],
        check: Check,
    ) -> Result<Duplicates> {
        let wanted: Vec<Name> = events.iter().flat_map(|event| names(event)).collect();
        let mut found = match check {
            Check::First => publisher_ids::find((&mut on).into(), &wanted, SMALL_DATA).await?,
            Check::OnInsert => publisher_ids::with_given_ids((&mut on).into(), &wanted, SMALL_DATA).await?,
        };
        let batch_names: BTreeSet<BatchName> = events.iter().filter_map(|event| batch_key(event)).collect();
        let mut batches = batch_keys::find((&mut on).into(), batch_names).await?;
        let erased = found.extract_if(.., |(name, event)| routing_cache.is_erased(&name.1, event.uid));
        let erased_batches = batches.extract_if(.., |key| routing_cache.is_erased(&key.name.1, key.event_uid));
        let erased: Vec<Uuid> =
            erased.map(|(_, event)| event.uid).chain(erased_batches.map(|key| key.event_uid)).collect();
        if !erased.is_empty() {
            free_names(on, &erased).await?;
        }
        let shapes = batches.into_iter().map(|key| (key.name, key.shape)).collect();
        let mut earlier = Duplicates { shapes, ..Duplicates::default() };
        for (name, event) in found {
            // The publisher's request fills in the deliveries.
            let answer = Accepted::new(&event, Vec::new());
            earlier.events.insert(name, (event.content, answer));
        }
        Ok(earlier)
    }

    /// The first answer if the event is a repeat, and an error if only its name is.
    pub fn answer(
        &self,
        event: &NewEvent,
        index: usize,
        costly_work: &CostlyWork,
        questions: &mut Questions,
    ) -> Result<Option<Accepted>, PublishError> {
        let Some((by, (content, first))) = names(event).find_map(|name| Some((name.0, self.events.get(&name)?))) else {
            return Ok(None);
        };
        let other_id = event.id.as_ref().is_some_and(|id| *id != first.id).then_some("id");
        let data = if content.data.is_empty() {
            DuplicateData::Stored(first.uid)
        } else {
            DuplicateData::Text(content.data.clone())
        };
        let same_data = || costly_work.is_same(index, &event.content.data, &data, questions);
        match content.difference(&event.content, same_data).or(other_id) {
            Some(field) => {
                Err(PublishError::Conflict { index, by: if by == By::Id { "`id`" } else { "Idempotency-Key" }, field })
            }
            None => Ok(Some(Accepted { repeated: true, ..first.clone() })),
        }
    }

    /// Refuses a batch whose key one of its merchants has had with another.
    pub fn check_batch(&self, batch: &[NewEvent]) -> Result<(), PublishError> {
        let mut own = None;
        let is_other = |event| {
            batch_key(event)
                .and_then(|name| self.shapes.get(&name))
                .is_some_and(|known| known != own.get_or_insert_with(|| shape(batch)))
        };
        let other = batch.iter().position(is_other);
        other.map_or(Ok(()), |index| Err(PublishError::Conflict { index, by: "Idempotency-Key", field: "batch" }))
    }

    /// Notes the key of an accepted batch, given those of its events that are new.
    pub fn add_batch<'a>(&mut self, batch: &[NewEvent], new: impl Iterator<Item = (&'a NewEvent, Uuid)>) {
        let mut own = None;
        for (name, event_uid) in new.filter_map(|(event, uid)| Some((batch_key(event)?, uid))) {
            let shape = *own.get_or_insert_with(|| shape(batch));
            if self.shapes.insert(name.clone(), shape).is_none() {
                self.new_batch_keys.push(BatchKey { name, shape, event_uid });
            }
        }
    }

    pub fn add(&mut self, event: &NewEvent, answer: &Accepted) {
        self.events.extend(names(event).map(|name| (name, (event.content.clone(), answer.clone()))));
    }

    pub fn remove(&mut self, event: &NewEvent) {
        names(event).for_each(|name| drop(self.events.remove(&name)));
    }
}

async fn free_names(on: On<'_>, uids: &[Uuid]) -> Result<()> {
    match on {
        On::Tx(tx) => publisher_ids::free(tx, uids).await,
        On::Pool(db) => {
            let mut tx = db.write().await?;
            publisher_ids::free(&mut tx, uids).await?;
            tx.commit().await
        }
    }
}
