//! Events that were accepted before under the same id or idempotency key.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_64;

use super::error::PublishError;
use crate::base::json;
use crate::domain::events::event::{Content, NewEvent};
use crate::domain::publish::accepted::Accepted;
use crate::service::context::Context;
use crate::store::events;
use crate::store::events::publisher_ids::{self, By, Name, names};
use crate::store::merchants::erasure;
use crate::store::publish::batch_keys::{self, BatchName};
use crate::store::sql::{Database, Result};

/// Data up to this length is read and compared on the spot.
const SMALL_DATA: usize = 4096;

/// The key that a batch came with. Each of its events has that, a line break and its index.
pub fn batch_key(event: &NewEvent) -> Option<BatchName> {
    let (key, _) = event.idempotency_key.as_deref()?.split_once('\n')?;
    Some((key.into(), event.content.merchant_id.clone()))
}

/// With the events' own names, which are checked against their content, this tells one batch from another.
pub fn shape(batch: &[NewEvent]) -> i64 {
    let names = batch.iter().flat_map(|event| [&event.content.merchant_id, event.id.as_deref().unwrap_or_default()]);
    xxh3_64(names.collect::<Vec<&str>>().join("\n").as_bytes()).cast_signed()
}

/// The event that first had a name.
#[derive(Clone)]
pub enum First {
    /// The publisher's request fills in the deliveries.
    Stored(Accepted),
    /// Its index in the same batch.
    Beside(usize),
}

#[derive(Default)]
pub struct Duplicates {
    /// Large data that is stored is left empty.
    events: HashMap<Name, (Content, First)>,
    pub shapes: HashMap<BatchName, i64>,
}

impl Duplicates {
    pub async fn find(context: &Context, batch: &[NewEvent]) -> Result<Duplicates> {
        let wanted: Vec<Name> = batch.iter().flat_map(names).collect();
        let Some((_, owner, _)) = wanted.first() else { return Ok(Duplicates::default()) };
        context.routing_cache.in_turn(owner, Duplicates::read(&context.db, batch, &wanted)).await
    }

    async fn read(db: &Database, batch: &[NewEvent], wanted: &[Name]) -> Result<Duplicates> {
        let mut found = publisher_ids::find(db.into(), wanted, SMALL_DATA).await?;
        let mut batches = batch_keys::find(db.into(), BTreeSet::from_iter(batch.iter().filter_map(batch_key))).await?;
        let ends =
            if found.is_empty() && batches.is_empty() { HashMap::new() } else { erasure::ends(db.into()).await? };
        let is_erased = |merchant_id: &str, uid| ends.get(merchant_id).is_some_and(|end| *end >= uid);
        let erased = found.extract_if(.., |(name, event)| is_erased(&name.1, event.uid));
        let erased_batches = batches.extract_if(.., |key| is_erased(&key.name.1, key.event_uid));
        let erased: Vec<Uuid> =
            erased.map(|(_, event)| event.uid).chain(erased_batches.map(|key| key.event_uid)).collect();
        if !erased.is_empty() {
            let mut tx = db.write().await?;
            publisher_ids::free(&mut tx, &erased).await?;
            tx.commit().await?;
        }
        let events = found.into_iter().map(|(name, event)| {
            let first = First::Stored(Accepted::new(&event, Vec::new()));
            (name, (event.content, first))
        });
        Ok(Duplicates {
            events: events.collect(),
            shapes: batches.into_iter().map(|key| (key.name, key.shape)).collect(),
        })
    }

    pub fn has(&self, event: &NewEvent) -> bool {
        !self.events.is_empty() && names(event).any(|name| self.events.contains_key(&name))
    }

    /// The first if the event is a repeat, and the inner error if only its name is.
    pub async fn first_of(
        &self,
        context: &Context,
        event: &NewEvent,
        index: usize,
    ) -> Result<Option<Result<First, PublishError>>> {
        let Some((by, (content, first))) = names(event).find_map(|name| Some((name.0, self.events.get(&name)?))) else {
            return Ok(None);
        };
        let (stored, other_id) = match first {
            First::Stored(first) => (Some(first.uid), event.id.as_ref().is_some_and(|id| *id != first.id)),
            First::Beside(_) => (None, false),
        };
        let same_data = has_same_data(context, &event.content, &content.data, stored).await?;
        Ok(Some(match content.difference(&event.content, same_data).or(other_id.then_some("id")) {
            Some(field) => {
                Err(PublishError::Conflict { index, by: if by == By::Id { "`id`" } else { "Idempotency-Key" }, field })
            }
            None => Ok(first.clone()),
        }))
    }

    pub fn add(&mut self, event: &NewEvent, index: usize) {
        self.events.extend(names(event).map(|name| (name, (event.content.clone(), First::Beside(index)))));
    }
}

async fn has_same_data(context: &Context, content: &Content, earlier: &Arc<str>, uid: Option<Uuid>) -> Result<bool> {
    let (owner, data) = (&content.merchant_id, content.data.clone());
    if !earlier.is_empty() && earlier.len().max(data.len()) <= SMALL_DATA {
        return Ok(*earlier == data || json::same_value(earlier, &data));
    }
    let _turn = context.budgets.read(owner).await?;
    let earlier = match uid.filter(|_| earlier.is_empty()) {
        Some(uid) => events::data((&context.db).into(), uid).await?,
        None => Some(earlier.clone()),
    };
    context.budgets.compute(owner, move || earlier.is_some_and(|earlier| json::same_value(&earlier, &data))).await
}
