//! A batch of events, routed and told from repeats. All that a merchant can make long is done here, by the request
//! and within its merchant's budgets, so that the writer only inserts.

use std::sync::Arc;

use super::duplicates::{Duplicates, First, batch_key, shape};
use super::error::PublishError;
use crate::domain::events::event::NewEvent;
use crate::domain::webhooks::subscription::{LIGHT_COST, Route, Routing};
use crate::service::context::Context;
use crate::store::merchants;
use crate::store::publish::batch_keys::BatchName;
use crate::store::sql::Result;

/// A turn at the cores judges events for about this cost.
const TURN_COST: usize = 200 * LIGHT_COST;

/// A merchant whose webhooks change during each of this many rounds is routed as they were in the next.
const CHECKED_ROUNDS: usize = 3;
pub const ROUNDS: usize = 2 * CHECKED_ROUNDS;

pub struct Routed {
    pub routing: Arc<Routing>,
    takers: Vec<usize>,
}

pub enum Fate {
    New(Routed),
    Repeat(First),
    Refused(PublishError),
}

pub struct Draft {
    pub events: Arc<[NewEvent]>,
    /// For each event.
    pub fates: Vec<Fate>,
    /// Those that have yet to be stored, each with the batch's shape and the index of its first new event.
    pub batch_keys: Vec<(BatchName, i64, usize)>,
    /// Its routing was read after it came, and is not to be checked again.
    pub is_final: bool,
}

impl Routed {
    pub fn judge(routing: Arc<Routing>, event: &NewEvent) -> Routed {
        Routed { takers: routing.takers(&event.content), routing }
    }

    /// The webhooks that take the event.
    pub fn routes(&self) -> impl ExactSizeIterator<Item = &Route> {
        self.takers.iter().map(|index| &self.routing.routes[*index])
    }

    fn refusal(&self, event: &NewEvent, index: usize) -> Option<PublishError> {
        let mut willing = self.routes().filter(|route| route.allows_callback_url).peekable();
        if self.routing.version == merchants::ALIAS {
            Some(PublishError::NameTaken { index })
        } else if event.content.callback_url.is_none() {
            None
        } else if willing.peek().is_none() {
            Some(PublishError::NoCallbackWebhook { index })
        } else {
            let is_trusted = willing.any(|route| route.rule.mode.trusts(event.content.livemode));
            (!is_trusted).then_some(PublishError::NoTestCallbackWebhook { index })
        }
    }
}

impl Draft {
    /// Round 0 takes cached routing for current, and names for free, and so mostly reads nothing. If `is_whole`,
    /// it ends at the first refusal.
    pub async fn make(context: &Context, events: Arc<[NewEvent]>, round: usize, is_whole: bool) -> Result<Draft> {
        let merchant_ids = Vec::from_iter(events.iter().map(|event| &event.content.merchant_id));
        let routings = context.routing_cache.get(&context.db, &context.providers, &merchant_ids, round > 0).await?;
        let mut earlier = match round > 0 || events.first().and_then(batch_key).is_some() {
            true => Box::pin(Duplicates::find(context, &events)).await?,
            false => Duplicates::default(),
        };
        let cost: usize = events.iter().zip(&routings).map(|(event, routing)| routing.cost(&event.content)).sum();
        let routed = match cost <= LIGHT_COST {
            true => events.iter().zip(routings).map(|(event, routing)| Routed::judge(routing, event)).collect(),
            false => Box::pin(judge_in_turns(context, &events, routings)).await?,
        };
        let (mut fates, mut batch_keys, mut own_shape) = (Vec::with_capacity(events.len()), Vec::new(), None);
        for (index, (event, routed)) in events.iter().zip(routed).enumerate() {
            let key = batch_key(event).map(|name| (name, *own_shape.get_or_insert_with(|| shape(&events))));
            let first = match &key {
                Some((name, shape)) if earlier.shapes.get(name).is_some_and(|known| known != shape) => {
                    Some(Err(PublishError::Conflict { index, by: "Idempotency-Key", field: "batch" }))
                }
                _ if earlier.has(event) => Box::pin(earlier.first_of(context, event, index)).await?,
                _ => routed.refusal(event, index).map(Err),
            };
            fates.push(first.map_or(Fate::New(routed), |first| first.map_or_else(Fate::Refused, Fate::Repeat)));
            match fates[index] {
                Fate::Refused(_) if is_whole => break,
                Fate::New(_) if index + 1 < events.len() => earlier.add(event, index),
                _ => {}
            }
            if let (Fate::New(_), Some((name, shape))) = (&fates[index], key)
                && earlier.shapes.insert(name.clone(), shape).is_none()
            {
                batch_keys.push((name, shape, index));
            }
        }
        Ok(Draft { events, fates, batch_keys, is_final: round >= CHECKED_ROUNDS })
    }

    /// The events that are to be stored.
    pub fn new_events(&self) -> impl Iterator<Item = (&NewEvent, &Routed)> {
        self.events.iter().zip(&self.fates).filter_map(|(event, fate)| match fate {
            Fate::New(routed) => Some((event, routed)),
            _ => None,
        })
    }

    /// Whether any event's place in an order is likely to matter.
    pub fn has_order(&self) -> bool {
        self.new_events().any(|(event, routed)| {
            event.content.ordering_key.is_some() || routed.routing.routes.iter().any(|route| route.ordered)
        })
    }
}

async fn judge_in_turns(context: &Context, events: &[NewEvent], routings: Vec<Arc<Routing>>) -> Result<Vec<Routed>> {
    let (mut routed, mut turn, mut cost) = (Vec::with_capacity(events.len()), Vec::new(), 0);
    for (event, routing) in events.iter().zip(routings) {
        cost += routing.cost(&event.content);
        turn.push((routing, event.clone()));
        if cost >= TURN_COST || routed.len() + turn.len() == events.len() {
            let turn = std::mem::take(&mut turn);
            let judge = move || Vec::from_iter(turn.into_iter().map(|(routing, event)| Routed::judge(routing, &event)));
            routed.extend(context.budgets.compute(&events[0].content.merchant_id, judge).await?);
            cost = 0;
        }
    }
    Ok(routed)
}
