//! Erasing the data of every event that has one reference, as a customer may ask.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{self, Flow, Task};
use crate::base::page::Page;
use crate::base::time::Period;
use crate::domain::access::audit::Actor;
use crate::domain::access::key::Scope;
use crate::domain::events::event::Event;
use crate::domain::history::search::EventFilter;
use crate::domain::jobs::bulk::Order;
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::service::events::erasure;
use crate::store::events;
use crate::store::sql::{Result, StoreError, Tx};

/// So that it does not wait behind a merchant's retries.
const OWNER: &str = "\rerasures";
const EVENTS_A_STEP: usize = 20;

#[derive(Serialize, Deserialize)]
pub(crate) struct EraseReference {
    pub order: Order,
    pub done: u64,
    /// Sealed, and gone once the job has ended.
    reference: Option<Vec<u8>>,
    before: Option<Uuid>,
}

/// The next of the events that have the reference, and the uid to go on from unless they are the last.
pub async fn next_events(
    context: &Context,
    order: &Order,
    reference: &str,
    paths: &[String],
    before: Option<Uuid>,
) -> Result<(Vec<Event>, Option<Uuid>)> {
    let filter = EventFilter {
        reference: Some(reference.to_owned()),
        period: Period { since: Some(order.since), until: order.until },
        ..EventFilter::default()
    };
    let scope = order.merchant_id.clone().map_or(Scope::All, Scope::Merchant);
    let uids = events::find((&context.db).into(), &scope, &filter, before, EVENTS_A_STEP).await?;
    let last = uids.last().copied();
    let Page { data: mut found, next_cursor } =
        events::read_page(&context.db, Page { data: uids, next_cursor: None }).await?;
    // The index has only hashes, and an erasure cannot be taken back.
    found.retain(|event| event.content.references_with(paths).iter().any(|own| own.trim() == reference));
    Ok((found, next_cursor.map(|cursor| cursor.0).or(last)))
}

impl Task for EraseReference {
    const KIND: &str = "erase_reference";
    type Prepared = Vec<Event>;

    async fn prepare(&mut self, context: &Context, id: Uuid) -> Result<Vec<Event>> {
        let opened = self.reference.as_ref().and_then(|sealed| context.cipher.open(sealed, id.as_bytes()));
        let reference = opened.and_then(|text| String::from_utf8(text).ok());
        let reference = reference.ok_or_else(|| StoreError::Unreadable(format!("the reference of job {id}")))?;
        let found;
        let paths = context.reference_paths();
        (found, self.before) = next_events(context, &self.order, &reference, paths, self.before).await?;
        context.scrub_soon();
        Ok(found)
    }

    async fn apply(&mut self, found: Vec<Event>, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        for event in &found {
            erasure::erase(tx, event, &Actor::named("payhook"), effects).await?;
            events::erase_references(tx, event.uid).await?;
            self.done += 1;
        }
        self.reference.take_if(|_| self.before.is_none());
        Ok(if self.before.is_some() { Flow::More } else { Flow::Finished })
    }
}

pub async fn start(tx: &mut Tx, id: Uuid, order: Order, reference: &str) -> Result<()> {
    let sealed = Some(tx.cipher.seal(reference.as_bytes(), id.as_bytes()));
    task::start(tx, id, OWNER, &EraseReference { order, done: 0, reference: sealed, before: None }).await
}
