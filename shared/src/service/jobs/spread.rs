//! The deliveries of a large batch. Writing all their rows at once would hold up every other publish, so they are
//! committed with their events as a list, and become rows a step at a time before the publish is answered.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::task::{self, Flow, Task};
use crate::base::id;
use crate::domain::publish::accepted::DeliveryRef;
use crate::domain::queue::effects::Effects;
use crate::domain::queue::sending::DueDelivery;
use crate::domain::webhooks::subscription::Route;
use crate::service::context::Context;
use crate::store::jobs::{self, recovery};
use crate::store::sql::{Result, Tx};
use crate::store::webhooks;

const ROWS_A_STEP: usize = 500;

/// No merchant's id starts with it, so a publish does not wait behind the merchant's retries.
const OWNER_MARK: char = '\t';

#[derive(Default, Serialize, Deserialize)]
pub struct Spread {
    #[serde(skip)]
    merchant_id: String,
    /// Each event's uid, and the index of its webhooks in `sets`.
    events: VecDeque<(Uuid, usize)>,
    sets: Vec<Vec<i64>>,
    webhook_ids: BTreeMap<i64, Uuid>,
    /// The ordered webhooks, which send nothing until the end, since a later event could pass these.
    held: BTreeSet<i64>,
    /// The webhooks that get any of these as a parent's.
    #[serde(default)]
    of_parents: BTreeSet<i64>,
}

impl Spread {
    /// Takes each event's uid and webhooks. The job is the merchant's.
    pub fn new(merchant_id: &str, routed: Vec<(Uuid, Vec<&Route>)>) -> Spread {
        let (mut spread, mut indexes) =
            (Spread { merchant_id: merchant_id.to_owned(), ..Spread::default() }, HashMap::new());
        for (uid, routes) in routed {
            let set: Vec<i64> = routes.iter().map(|route| route.number).collect();
            let index = *indexes.entry(set).or_insert_with_key(|set| {
                spread.webhook_ids.extend(routes.iter().map(|route| (route.number, route.id)));
                spread.held.extend(routes.iter().filter(|route| route.ordered).map(|route| route.number));
                spread.of_parents.extend(routes.iter().filter(|route| route.to_parent).map(|route| route.number));
                spread.sets.push(set.clone());
                spread.sets.len() - 1
            });
            spread.events.push_back((uid, index));
        }
        spread
    }

    pub fn owner(merchant_id: &str) -> String {
        format!("{OWNER_MARK}{merchant_id}")
    }

    pub async fn start(self, tx: &mut Tx, id: Uuid) -> Result<()> {
        for number in &self.held {
            webhooks::count_reordering(tx, *number, 1).await?;
        }
        task::start(tx, id, &Spread::owner(&self.merchant_id), &self).await
    }

    pub async fn under_way(context: &Context) -> Result<Vec<Spread>> {
        jobs::with_owner_mark(&context.db, OWNER_MARK).await?.iter().map(task::state_of).collect()
    }

    /// Those that have no rows yet, each with its webhook's number.
    pub fn deliveries_of(&self, event_uid: Uuid) -> impl Iterator<Item = (i64, DeliveryRef)> {
        let set = self.events.iter().find(|(uid, _)| *uid == event_uid).and_then(|(_, index)| self.sets.get(*index));
        set.into_iter().flatten().filter_map(move |&number| {
            Some((
                number,
                DeliveryRef {
                    id: id::of_delivery(event_uid, number),
                    webhook_id: *self.webhook_ids.get(&number)?,
                    to_parent: self.of_parents.contains(&number),
                },
            ))
        })
    }
}

impl Task for Spread {
    const KIND: &str = "spread";
    type Prepared = Vec<DueDelivery>;

    async fn prepare(&mut self, context: &Context, _: Uuid) -> Result<Vec<DueDelivery>> {
        let (mut sets, mut rows) = (HashMap::new(), 0);
        while rows < ROWS_A_STEP
            && let Some((uid, index)) = self.events.pop_front()
        {
            let set = self.sets.get(index).map_or(&[][..], Vec::as_slice);
            rows += set.len() + 1;
            sets.insert(uid, set);
        }
        // A delivery to the number 0 has its event's uid for an id.
        let events = recovery::jobs(&context.db, 0, &Vec::from_iter(sets.keys().copied())).await?;
        let jobs = events.iter().flat_map(|event| {
            sets.get(&event.event_uid).copied().into_iter().flatten().map(|&webhook_number| DueDelivery {
                id: id::of_delivery(event.event_uid, webhook_number),
                webhook_number,
                ..event.clone()
            })
        });
        Ok(jobs.collect())
    }

    async fn apply(&mut self, jobs: Vec<DueDelivery>, tx: &mut Tx, effects: &mut Effects) -> Result<Flow> {
        let ordered = webhooks::ordered_among(tx, jobs.iter().map(|job| job.webhook_number).collect()).await?;
        recovery::add_missing(tx, &jobs, |number| ordered.contains(&number), effects).await?;
        if !self.events.is_empty() {
            return Ok(Flow::More);
        }
        for number in std::mem::take(self).held {
            webhooks::touch(tx, number, effects).await?;
            webhooks::count_reordering(tx, number, -1).await?;
        }
        Ok(Flow::Finished)
    }
}
