//! Turns drafts into the rows to insert and the answers to give.

use crate::base::crypto::Sealer;
use std::collections::BTreeSet;
use std::sync::Arc;

use uuid::Uuid;

use super::draft::{Draft, Fate, Routed};
use super::duplicates::First;
use crate::base::id;
use crate::domain::events::event::{Event, NewEvent};
use crate::domain::publish::accepted::{Accepted, DeliveryRef};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::service::context::Context;
use crate::service::jobs::Spread;
use crate::store::events::{self, publisher_ids, references};
use crate::store::merchants;
use crate::store::publish::batch_keys::{self, BatchKey};
use crate::store::publish::premises::{Broken, Premises};
use crate::store::queue::{rows, wakeups};
use crate::store::sql::{Result, Rows, StoreError, Tx};
use crate::store::stats::journal;
use crate::store::webhooks::subscriptions;

/// A batch with more deliveries than this commits them as a list, which a job turns into rows.
const MOST_DELIVERIES: usize = 4000;

pub struct Stored {
    /// For each event that was not refused.
    pub accepted: Vec<Accepted>,
    /// The job that has yet to write its deliveries' rows, if any.
    pub job: Option<Uuid>,
}

impl Stored {
    /// For each of the draft's events, with `None` for one that was refused.
    pub fn by_fate(self, draft: &Draft) -> Vec<Option<Accepted>> {
        let mut accepted = self.accepted.into_iter();
        draft.fates.iter().map(|fate| if matches!(fate, Fate::Refused(_)) { None } else { accepted.next() }).collect()
    }
}

pub struct Plan<'a> {
    context: &'a Context,
    pub premises: Premises,
    /// In a fixed order, so that nodes do not deadlock on them.
    new_merchants: BTreeSet<Arc<str>>,
    events: Rows,
    batch_keys: Vec<BatchKey>,
    queue: Rows,
    references: Vec<(u64, Uuid)>,
    sealer: Option<Sealer>,
    spreads: Vec<(Uuid, Spread)>,
    pub effects: Effects,
    /// Deliveries that can be sent as soon as this commits, each with the version of its webhook.
    pub sendable: Vec<(DueDelivery, i64)>,
    /// As `sendable`, once they are known to be the first of their keys.
    pub ordered: Vec<(DueDelivery, i64)>,
    /// Webhooks that got deliveries for later.
    pub unoffered: Vec<i64>,
    pub first_uid: Option<Uuid>,
}

impl<'a> Plan<'a> {
    pub fn new(context: &'a Context, effects: Effects) -> Plan<'a> {
        id::rewind(&context.clock);
        Plan {
            context,
            premises: Premises::new(),
            new_merchants: BTreeSet::new(),
            events: events::rows(),
            batch_keys: Vec::new(),
            queue: rows::waiting_rows(),
            references: Vec::new(),
            sealer: context.cipher.sealer(),
            spreads: Vec::new(),
            effects,
            sendable: Vec::new(),
            ordered: Vec::new(),
            unoffered: Vec::new(),
            first_uid: None,
        }
    }

    /// `holder` names the draft if one of its premises is broken.
    pub fn add(&mut self, holder: usize, draft: &Draft) -> Stored {
        let is_spread = draft.new_events().map(|(_, routed)| routed.routes().len()).sum::<usize>() > MOST_DELIVERIES;
        let (mut answers, mut spread) = (Vec::<Option<Accepted>>::with_capacity(draft.fates.len()), Vec::new());
        for (input, fate) in draft.events.iter().zip(&draft.fates) {
            let repeat = |first: &Accepted| Accepted { repeated: true, ..first.clone() };
            answers.push(match fate {
                Fate::Refused(_) => None,
                Fate::Repeat(First::Stored(first)) => Some(repeat(first)),
                Fate::Repeat(First::Beside(index)) => answers[*index].as_ref().map(repeat),
                Fate::New(routed) => {
                    self.presume(holder, input, routed, draft.is_final);
                    let event = self.add_event(input, routed);
                    let deliveries = routed.routes().map(|route| DeliveryRef {
                        id: id::of_delivery(event.uid, route.number),
                        webhook_id: route.id,
                        to_parent: route.to_parent,
                    });
                    match is_spread {
                        true => spread.push((event.uid, routed.routes().collect())),
                        false => self.add_deliveries(&event, routed),
                    }
                    Some(Accepted::new(&event, deliveries.collect()))
                }
            });
        }
        self.batch_keys.extend(draft.batch_keys.iter().filter_map(|(name, shape, index)| {
            Some(BatchKey { name: name.clone(), shape: *shape, event_uid: answers[*index].as_ref()?.uid })
        }));
        let job = is_spread.then(|| id::new(self.effects.now));
        self.spreads.extend(job.map(|job| (job, Spread::new(&draft.events[0].content.merchant_id, spread))));
        Stored { accepted: answers.into_iter().flatten().collect(), job }
    }

    fn presume(&mut self, holder: usize, input: &NewEvent, routed: &Routed, is_final: bool) {
        let (merchant_id, version) = (&input.content.merchant_id, routed.routing.version);
        if !is_final {
            self.premises.has_version(holder, merchant_id, version);
            routed
                .routing
                .parent
                .iter()
                .for_each(|parent| self.premises.has_version(holder, &parent.id, parent.version));
        }
        if is_final || version == merchants::ABSENT {
            self.new_merchants.insert(merchant_id.clone());
        }
        publisher_ids::names(input).for_each(|name| self.premises.is_free(holder, &name));
    }

    fn add_event(&mut self, input: &NewEvent, routed: &Routed) -> Event {
        let uid = id::after(routed.routing.erased, self.effects.now);
        let logical_time = self.context.sequence.logical_time(uid);
        let event = Event { logical_time, ..Event::new(uid, input.id.clone(), input.content.clone()) };
        self.first_uid.get_or_insert(uid);
        let parent_uid = routed.routing.parent.as_ref().map(|parent| parent.uid);
        self.events.push(events::row(&event, input.idempotency_key.as_ref(), parent_uid, self.sealer.as_ref()));
        self.references.extend(input.reference_hashes.iter().map(|hash| (*hash, uid)));
        event
    }

    fn add_deliveries(&mut self, event: &Event, routed: &Routed) {
        for route in routed.routes() {
            let mut delivery = DueDelivery::new(event, route.number);
            if let Some(parent) = routed.routing.parent.as_ref().filter(|_| route.to_parent) {
                delivery = delivery.for_merchant(&parent.id);
            }
            let due_at = rows::enqueue(&mut self.queue, &mut self.effects, &delivery, route.ordered);
            if due_at > self.effects.now {
                self.unoffered.push(route.number);
            } else if route.ordered {
                self.ordered.push((delivery, route.version));
            } else {
                self.sendable.push((delivery, route.version));
            }
        }
    }

    /// Whether it starts no job.
    pub fn is_only_rows(&self) -> bool {
        self.spreads.is_empty()
    }

    fn into_parts(self) -> (Premises, Vec<Rows>, Effects) {
        let merchants = merchants::first_use(self.new_merchants.iter().map(|id| &**id), self.effects.now);
        let (batch_keys, references) =
            (batch_keys::rows(self.batch_keys), references::new_block(self.references, self.sealer.as_ref()));
        (self.premises, vec![merchants, self.events, batch_keys, self.queue, references], self.effects)
    }

    /// Inserts the rows if the premises hold, and gives the effects to commit with them.
    pub async fn insert(mut self, tx: &mut Tx) -> Result<Result<Effects, Broken>> {
        let (spreads, (premises, tables, effects)) = (std::mem::take(&mut self.spreads), self.into_parts());
        if let Err(broken) = premises.check(tx).await? {
            return Ok(Err(broken));
        }
        for (id, spread) in spreads {
            spread.start(tx, id).await?;
        }
        for rows in tables {
            rows.insert(tx).await?;
        }
        Ok(Ok(effects))
    }

    /// Commits if the premises hold. The caller is to tell the dispatchers of what is only rows.
    pub async fn commit(self) -> Result<Result<(), Broken>> {
        let context = self.context;
        if self.is_only_rows() {
            let (premises, mut tables, effects) = self.into_parts();
            tables.extend([wakeups::rows(&effects, context.signals.origin), journal::rows(&effects)]);
            return premises.insert_if_holding(&context.db, tables).await;
        }
        let mut tx = context.db.write().await?;
        match self.insert(&mut tx).await? {
            Ok(effects) => context.commit(tx, effects).await.map(Ok),
            Err(broken) => Ok(Err(broken)),
        }
    }
}

/// Stores a draft's events in a transaction that does more. `None` if something that it rests on has changed.
pub async fn insert_draft(context: &Context, tx: &mut Tx, draft: &Draft) -> Result<Option<(Effects, Stored)>> {
    if draft.has_order() {
        context.sequence.catch_up(tx.into(), context.clock.now()).await?;
    }
    let mut plan = Plan::new(context, Effects::at(context.clock.now()));
    let stored = plan.add(0, draft);
    Ok(plan.insert(tx).await?.ok().map(|effects| (effects, stored)))
}

/// Publishes payhook's own events, all for one merchant, in the transaction that causes them.
pub async fn insert_alerts(context: &Context, tx: &mut Tx, events: Vec<NewEvent>, effects: Effects) -> Result<Effects> {
    let Some(merchant_id) = events.first().map(|event| &event.content.merchant_id) else { return Ok(effects) };
    let routings = subscriptions::routings(tx.into(), &context.providers, &|_, _| None, [merchant_id]).await?;
    let Some(routing) = routings.into_values().next().map(Arc::new) else { return Ok(effects) };
    let fates = events.iter().map(|event| Fate::New(Routed::judge(routing.clone(), event))).collect();
    let draft = Draft { events: events.into(), fates, batch_keys: Vec::new(), is_final: true };
    if draft.has_order() {
        context.sequence.catch_up(tx.into(), effects.now).await?;
    }
    let mut plan = Plan::new(context, effects);
    plan.add(0, &draft);
    // What is final and has no names presumes nothing.
    plan.insert(tx).await?.map_err(|_| StoreError::Setup("an alert rests on what has changed".into()))
}
