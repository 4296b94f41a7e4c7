//! Some rows of the outbox, which are checked and routed before the transaction that makes them events.

use crate::domain::publish::accepted::Accepted;
use crate::service::operator::traces::PublishSpans;
use std::collections::HashMap;
use std::sync::Arc;

use crate::domain::events::event::NewEvent;
use crate::domain::input::Rules;
use crate::domain::publish::outbox::OutboxRow;
use crate::domain::webhooks::subscription::LIGHT_COST;
use crate::service::context::Context;
use crate::service::handle::Store;
use crate::service::publish::draft::{Draft, Fate, ROUNDS};
use crate::service::publish::plan;
use crate::store::publish::outbox::{self, Outline, Whose};
use crate::store::sql::{Lock, On, Result, Tx};

pub const CHUNK_ROWS: usize = 500;
const CHUNK_BYTES: usize = 4 << 20;

/// What one transaction takes on, in the units of `Rule::cost`. A delivery counts as `DELIVERY_COST`.
const CHUNK_COST: usize = 50 * LIGHT_COST;
const DELIVERY_COST: usize = 500;

struct Entry {
    outline: Outline,
    /// `None` if it is too large to read.
    row: Option<OutboxRow>,
    /// Or why the row is none.
    event: Result<NewEvent, String>,
    /// What storing it takes.
    cost: usize,
}

pub struct Chunk {
    entries: Vec<Entry>,
    /// More rows wait behind these.
    is_cut_short: bool,
}

impl Chunk {
    /// `None` if there are no rows.
    pub async fn read(context: &Store, rules: &Rules, whose: Whose<'_>, limit: usize) -> Result<Option<Chunk>> {
        let mut outlines = outbox::outlines(&context.db, whose, limit).await?;
        let is_readable = |outline: &Outline| outline.bytes <= rules.limits.max_event_text_bytes();
        let fitting =
            prefix(outlines.iter().map(|outline| if is_readable(outline) { outline.bytes } else { 0 }), CHUNK_BYTES);
        let is_cut_short = fitting < outlines.len() || outlines.len() == CHUNK_ROWS;
        outlines.truncate(fitting);
        if outlines.is_empty() {
            return Ok(None);
        }
        let positions: Vec<i64> = outlines.iter().filter(|row| is_readable(row)).map(|row| row.position).collect();
        let (rows, own_rules) = (outbox::read(On::Pool(&context.db), &positions).await?, rules.clone());
        let owner = if let Whose::Only(merchant_id) = whose { merchant_id } else { "" };
        let mut entries = context.budgets.compute(owner, move || check(outlines, rows, &own_rules)).await?;
        if rules.strict_event_types {
            let contents = entries.iter().flat_map(|entry| &entry.event).map(|event| event.content.clone()).collect();
            let faults = context.check_types(contents).await?;
            for (entry, fault) in entries.iter_mut().filter(|entry| entry.event.is_ok()).zip(faults) {
                fault.into_iter().for_each(|fault| entry.event = Err(fault.to_string()));
            }
        }
        let merchant_ids =
            Vec::from_iter(entries.iter().flat_map(|entry| &entry.event).map(|it| &it.content.merchant_id));
        let routings = context.routing_cache.get(&context.db, &context.providers, &merchant_ids, true).await?;
        for (entry, routing) in entries.iter_mut().filter(|entry| entry.event.is_ok()).zip(routings) {
            let judging = entry.event.as_ref().map_or(0, |event| routing.cost(&event.content));
            entry.cost = judging + DELIVERY_COST * routing.routes.len();
        }
        Ok(Some(Chunk { entries, is_cut_short }))
    }

    /// A merchant whose rows are more than one transaction's work, or most of a backlog.
    pub fn heavy_merchant(&self) -> Option<String> {
        let mut sums: HashMap<&str, (usize, usize)> = HashMap::new();
        self.entries.iter().filter(|entry| entry.event.is_ok()).find_map(|entry| {
            let (rows, cost) = sums.entry(&entry.outline.merchant_id).or_default();
            (*rows, *cost) = (*rows + 1, *cost + entry.cost);
            let is_heavy = *cost > CHUNK_COST || (self.is_cut_short && 2 * *rows > self.entries.len());
            is_heavy.then(|| entry.outline.merchant_id.clone())
        })
    }

    /// Stores the first of the rows. False if another process has taken any.
    pub async fn store(mut self, context: &Context) -> Result<bool> {
        self.entries.truncate(prefix(self.entries.iter().map(|entry| entry.cost), CHUNK_COST));
        let spans = PublishSpans::begin(self.entries.iter_mut().flat_map(|entry| &mut entry.event));
        let mut answers = Vec::new();
        let stored = self.store_all(context, &mut answers).await;
        spans.end(answers.iter().map(Option::as_ref));
        stored
    }

    /// Fills `answers`, for each event, if it commits.
    async fn store_all(&self, context: &Context, answers: &mut Vec<Option<Accepted>>) -> Result<bool> {
        let events: Arc<[NewEvent]> = self.entries.iter().flat_map(|entry| entry.event.clone()).collect();
        // Not from round 0, since a refusal is for good.
        for round in 1..ROUNDS {
            let draft = Draft::make(context, events.clone(), round, false).await?;
            let Some(tx) = self.begin(context).await? else { return Ok(false) };
            match (self.commit(context, tx, &draft, answers).await, self.entries.as_slice()) {
                (Ok(false), _) => {}
                (Err(error), [entry]) if error.is_about_data() && !error.is_race() => {
                    // If the database refuses any event, the row stays until that is mended.
                    context.rehearse_publish().await?;
                    let Some(mut tx) = self.begin(context).await? else { return Ok(false) };
                    let reason = format!("the database refused the event: {error}");
                    reject(context, &mut tx, entry.outline.position, &reason).await?;
                    return tx.commit().await.map(|()| true);
                }
                (stored, _) => return stored,
            }
        }
        Ok(false)
    }

    /// One at a time, so that rows become events in the order they were inserted. `None` if these have changed.
    async fn begin(&self, context: &Context) -> Result<Option<Tx>> {
        let mut tx = context.db.write().await?;
        tx.lock(Lock::Outbox).await?;
        let rows = || self.entries.iter().flat_map(|entry| &entry.row);
        let present = outbox::read(On::Tx(&mut tx), &Vec::from_iter(rows().map(|row| row.position))).await?;
        // SQLite gives a deleted row's position to the next, so one that was not read is known by its size.
        let mut are_same = present.iter().eq(rows());
        for Entry { outline, .. } in self.entries.iter().filter(|entry| entry.row.is_none()) {
            are_same &= outbox::size(&mut tx, outline.position).await? == Some(outline.bytes);
        }
        Ok(are_same.then_some(tx))
    }

    /// False, with nothing stored, if something that the draft rests on has changed.
    async fn commit(
        &self,
        context: &Context,
        mut tx: Tx,
        draft: &Draft,
        answers: &mut Vec<Option<Accepted>>,
    ) -> Result<bool> {
        let Some((effects, stored)) = plan::insert_draft(context, &mut tx, draft).await? else { return Ok(false) };
        let mut fates = draft.fates.iter();
        for entry in &self.entries {
            let reason = match entry.event.as_ref().map(|_| fates.next()) {
                Err(reason) => reason.clone(),
                Ok(Some(Fate::Refused(refusal))) => refusal.to_string(),
                Ok(_) => continue,
            };
            reject(context, &mut tx, entry.outline.position, &reason).await?;
        }
        outbox::delete(&mut tx, &Vec::from_iter(self.entries.iter().map(|entry| entry.outline.position))).await?;
        context.commit(tx, effects).await?;
        context.metrics.count_accepted(&stored.accepted);
        *answers = stored.by_fate(draft);
        Ok(true)
    }
}

/// How many of the sizes to take: those that begin within the limit.
fn prefix(sizes: impl Iterator<Item = usize>, limit: usize) -> usize {
    sizes.scan(0, |sum, size| Some(std::mem::replace(sum, *sum + size))).take_while(|before| *before < limit).count()
}

/// Leaves out those that have gone since they were outlined.
fn check(outlines: Vec<Outline>, rows: Vec<OutboxRow>, rules: &Rules) -> Vec<Entry> {
    let mut rows: HashMap<i64, OutboxRow> = rows.into_iter().map(|row| (row.position, row)).collect();
    let entries = outlines.into_iter().filter_map(|outline| {
        let row = rows.remove(&outline.position);
        let event = match &row {
            Some(row) => row.event(rules).map_err(|invalid| invalid.to_string()),
            None if outline.bytes <= rules.limits.max_event_text_bytes() => return None,
            None => Err(format!("`data` is larger than {} bytes (--max-event-bytes)", rules.limits.max_event_bytes)),
        };
        Some(Entry { outline, row, event, cost: 0 })
    });
    entries.collect()
}

async fn reject(context: &Context, tx: &mut Tx, position: i64, reason: &str) -> Result<()> {
    tracing::warn!(reason, "set an outbox row aside; GET /api/v1/outbox/rejected lists such rows");
    outbox::set_aside(tx, position, reason, context.clock.now()).await
}
