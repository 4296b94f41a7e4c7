//! Erasing the data of every event that has one reference, as a customer may ask.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use uuid::Uuid;

use super::task::{self, Flow, Task};
use crate::base::page::Page;
use crate::base::time::Period;
use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::key::Scope;
use crate::domain::events::event::Event;
use crate::domain::history::search::EventFilter;
use crate::domain::jobs::bulk::{BulkJob, DryRun, Order};
use crate::domain::queue::effects::Effects;
use crate::service::context::Context;
use crate::service::events::erasure;
use crate::service::handle::Store;
use crate::store::history::tombstones::{self, Erased};
use crate::store::sql::{Result, StoreError, Tx};
use crate::store::{events, jobs};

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
async fn next_events(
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
        let paths = context.reference_paths.get().map_or(&[][..], |paths| paths);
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

impl Store {
    /// How many events `start_erasure` would erase now. `paths` are those of references.
    pub async fn count_erasable(&self, order: &Order, reference: &str, paths: &[String]) -> Result<DryRun> {
        let (mut matched, mut before) = (0, None);
        loop {
            let (found, last) = next_events(self, order, reference, paths, before).await?;
            (matched, before) = (matched + found.len() as u64, last);
            if before.is_none() {
                return Ok(DryRun { matched, ..DryRun::default() });
            }
        }
    }

    /// Neither the job nor the audit log shows the reference.
    pub async fn start_erasure(&self, order: Order, reference: &str) -> Result<Option<BulkJob>> {
        let (mut tx, id, merchant_id) = (self.write().await?, self.new_id(), order.merchant_id.clone());
        let deed = Deed::new("job.started", merchant_id.as_deref(), Some(id)).changing(&Value::Null, &json!(order));
        let sealed = Some(self.cipher.seal(reference.as_bytes(), id.as_bytes()));
        task::start(&mut tx, id, OWNER, &EraseReference { order, done: 0, reference: sealed, before: None }).await?;
        if jobs::list_for(&mut tx, id, merchant_id.as_deref(), self.mode).await? {
            tombstones::add(&mut tx, Erased::Reference(merchant_id.as_deref(), reference), id).await?;
            self.audit(&mut tx, deed).await?;
            tx.commit().await?;
        } else {
            drop(tx);
        }
        let job = self.job(&Scope::All, id).await;
        self.new_job.notify_one();
        job
    }
}
