//! Turns batches of events into the rows to insert and the answers to give.

use std::time::Duration;

use uuid::Uuid;

use super::costly_work::{CostlyWork, Questions};
use super::duplicates::{Check, Duplicates};
use super::error::PublishError;
use super::routing_cache::RoutingCache;
use crate::base::id;
use crate::base::time::Time;
use crate::domain::events::event::{Event, NewEvent};
use crate::domain::publish::accepted::{Accepted, DeliveryRef};
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::subscription::{LIGHT_COST, Route};
use crate::service::context::Context;
use crate::service::jobs::Spread;
use crate::store::events::{self, references};
use crate::store::merchants;
use crate::store::publish::batch_keys;
use crate::store::queue::rows;
use crate::store::sql::{On, Result, Rows, Tx};

/// An id further ahead than this came from a clock so wrong that following it would misdate all later events.
const CLOCK_ERROR: Duration = Duration::from_secs(24 * 3600);

/// A batch with more deliveries than this commits them as a list, which a job turns into rows.
const MOST_DELIVERIES: usize = 4000;

pub struct Batch<'a> {
    pub events: &'a [NewEvent],
    pub costly_work: Option<&'a CostlyWork>,
}

pub enum Reply {
    /// With the job that has yet to write its deliveries' rows, if any.
    Stored(Vec<Accepted>, Option<Uuid>),
    /// Nothing was stored.
    Asks(Questions),
}

pub type Answer = Result<Reply, PublishError>;

pub struct Plan {
    merchants: Rows,
    events: Rows,
    batch_keys: Rows,
    queue: Rows,
    references: Rows,
    spreads: Vec<(Uuid, Spread)>,
    pub effects: Effects,
    /// Deliveries that can be sent as soon as this commits, each with the version of its webhook.
    pub jobs: Vec<(DueDelivery, i64)>,
    /// As `jobs`, once they are known to be the first of their keys.
    pub ordered: Vec<(DueDelivery, i64)>,
    /// Webhooks that got deliveries for later.
    pub unoffered: Vec<i64>,
    /// The insert must find no greater uid than this.
    pub first_uid: Option<Uuid>,
}

/// An event that is new, with where it goes.
type Routed<'a> = (&'a NewEvent, Event, Vec<&'a Route>);

impl Plan {
    /// Each batch is accepted whole or not at all, and gets one answer.
    pub async fn make(
        context: &Context,
        on: On<'_>,
        routing_cache: &mut RoutingCache,
        batches: &[Batch<'_>],
        effects: Effects,
    ) -> Result<(Plan, Vec<Answer>)> {
        Plan::checked(context, on, routing_cache, batches, effects, Check::First).await
    }

    pub(crate) async fn checked(
        context: &Context,
        mut on: On<'_>,
        routing_cache: &mut RoutingCache,
        batches: &[Batch<'_>],
        effects: Effects,
        check: Check,
    ) -> Result<(Plan, Vec<Answer>)> {
        let all: Vec<&NewEvent> = batches.iter().flat_map(|batch| batch.events).collect();
        routing_cache.load((&mut on).into(), context, &all).await?;
        // The order is that of the uids, so they must follow whatever has been answered, by any node's clock.
        let has_order = all.iter().any(|event| routing_cache.orders(&event.content));
        if has_order && check == Check::First {
            let last = events::last((&mut on).into()).await?;
            last.filter(|last| id::time_of(*last) < effects.now + CLOCK_ERROR).into_iter().for_each(id::follow);
        }
        let mut earlier = Duplicates::find(on, routing_cache, &all, check).await?;
        let (mut new, now) = (Vec::with_capacity(all.len()), effects.now);
        let (mut answers, mut spreads, no_costly_work) =
            (Vec::with_capacity(batches.len()), Vec::new(), CostlyWork::default());
        for Batch { events, costly_work } in batches {
            let start = new.len();
            let mut answer =
                route_batch(events, costly_work.unwrap_or(&no_costly_work), routing_cache, &mut earlier, now, &mut new);
            match &mut answer {
                Ok(Reply::Stored(_, job)) => {
                    earlier.add_batch(events, new[start..].iter().map(|(input, event, _)| (*input, event.uid)));
                    if new[start..].iter().map(|(.., routes)| routes.len()).sum::<usize>() > MOST_DELIVERIES {
                        let routed =
                            new[start..].iter_mut().map(|(_, event, routes)| (&*event, std::mem::take(routes)));
                        spreads
                            .push((*job.insert(id::new(now)), Spread::new(routed).of(&events[0].content.merchant_id)));
                    }
                }
                _ => new.drain(start..).for_each(|(input, ..)| earlier.remove(input)),
            }
            answers.push(answer);
        }
        let merchants =
            merchants::first_use(routing_cache.unknown(new.iter().map(|(input, ..)| &*input.content.merchant_id)), now);
        let (events, batch_keys, queue) =
            (events::rows(), batch_keys::rows(earlier.new_batch_keys), rows::waiting_rows());
        let hashes =
            new.iter().flat_map(|(input, event, _)| input.reference_hashes.iter().map(|hash| (*hash, event.uid)));
        let mut plan = Plan {
            merchants,
            events,
            batch_keys,
            queue,
            references: references::new_block(hashes),
            spreads,
            effects,
            jobs: Vec::with_capacity(new.len()),
            ordered: Vec::new(),
            unoffered: Vec::new(),
            first_uid: new.first().map(|(_, event, _)| event.uid).filter(|_| has_order && check == Check::OnInsert),
        };
        new.iter().for_each(|routed| plan.add(routed));
        Ok((plan, answers))
    }

    fn add(&mut self, (input, event, routes): &Routed<'_>) {
        self.events.push(events::row(event, input.idempotency_key.as_ref()));
        for route in routes {
            let job = DueDelivery::new(event, route.number);
            let due_at = rows::enqueue(&mut self.queue, &mut self.effects, &job, route.ordered);
            if due_at > self.effects.now {
                self.unoffered.push(route.number);
            } else if route.ordered {
                self.ordered.push((job, route.version));
            } else {
                self.jobs.push((job, route.version));
            }
        }
    }

    /// Whether `into_parts` gives all that is to be written.
    pub fn is_only_rows(&self) -> bool {
        self.spreads.is_empty()
    }

    pub fn into_parts(self) -> ([Rows; 5], Effects) {
        ([self.merchants, self.events, self.batch_keys, self.queue, self.references], self.effects)
    }

    /// Inserts the rows, and gives the effects to commit with them.
    pub async fn insert(mut self, tx: &mut Tx) -> Result<Effects> {
        for (id, spread) in std::mem::take(&mut self.spreads) {
            spread.start(tx, id).await?;
        }
        let (tables, effects) = self.into_parts();
        for rows in tables {
            rows.insert(tx).await?;
        }
        Ok(effects)
    }
}

fn route_batch<'a>(
    batch: &'a [NewEvent],
    costly_work: &CostlyWork,
    routing_cache: &'a RoutingCache,
    earlier: &mut Duplicates,
    now: Time,
    new: &mut Vec<Routed<'a>>,
) -> Answer {
    earlier.check_batch(batch)?;
    let mut questions = costly_work.questions_on_rules(routing_cache, batch, LIGHT_COST);
    if !questions.is_empty() {
        return Ok(Reply::Asks(questions));
    }
    let mut answers = Vec::with_capacity(batch.len());
    for (index, input) in batch.iter().enumerate() {
        if routing_cache.is_alias(&input.content.merchant_id) {
            return Err(PublishError::NameTaken { index });
        }
        match earlier.answer(input, index, costly_work, &mut questions) {
            Ok(None) => {}
            Ok(Some(first)) => {
                answers.push(first);
                continue;
            }
            // An earlier event of the batch may turn out to be the first in conflict.
            Err(_) if !questions.is_empty() => break,
            Err(conflict) => return Err(conflict),
        }
        let routes = costly_work.routes(routing_cache, index, &input.content);
        if input.content.callback_url.is_some() {
            let mut willing = routes.iter().filter(|route| route.allows_callback_url).peekable();
            if willing.peek().is_none() {
                return Err(PublishError::NoCallbackWebhook { index });
            } else if !willing.any(|route| route.rule.mode.trusts(input.content.livemode)) {
                return Err(PublishError::NoTestCallbackWebhook { index });
            }
        }
        let event = Event::new(input.id.clone(), input.content.clone(), now);
        let deliveries = routes
            .iter()
            .map(|route| DeliveryRef { id: id::of_delivery(event.uid, route.number), webhook_id: route.id });
        let answer = Accepted::new(&event, deliveries.collect());
        earlier.add(input, &answer);
        answers.push(answer);
        new.push((input, event, routes));
    }
    Ok(if questions.is_empty() { Reply::Stored(answers, None) } else { Reply::Asks(questions) })
}
