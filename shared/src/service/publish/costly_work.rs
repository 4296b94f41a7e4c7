//! Work that a merchant can make large is not done by the writer. It hands such a batch back with its questions,
//! the request answers them within its merchant's budgets, and the batch joins the queue again.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use uuid::Uuid;
use xxhash_rust::xxh3::xxh3_128;

use super::routing_cache::RoutingCache;
use crate::base::json::{self, Node};
use crate::domain::events::event::{Content, NewEvent};
use crate::domain::webhooks::subscription::{LIGHT_COST, Route, Rule};
use crate::service::context::Context;
use crate::store::events;
use crate::store::sql::Result;

/// Data up to this length is read and compared on the spot.
pub const SMALL_DATA: usize = 4096;

/// A turn at the cores judges events for about this cost.
const TURN_COST: usize = 200 * LIGHT_COST;

/// The data of an earlier event with the same name.
#[derive(Clone)]
pub enum DuplicateData {
    Text(Arc<str>),
    /// Too large to have been read.
    Stored(Uuid),
}

impl DuplicateData {
    fn key(&self) -> u128 {
        match self {
            DuplicateData::Text(text) => xxh3_128(text.as_bytes()),
            DuplicateData::Stored(uid) => uid.as_u128(),
        }
    }
}

/// An index is an event's place in its batch.
#[derive(Default)]
pub struct Questions {
    /// By merchant: which of its events does each of these take?
    rules: HashMap<Arc<str>, Vec<Arc<Rule>>>,
    /// Has this event the same data?
    comparisons: Vec<(usize, DuplicateData)>,
}

#[derive(Clone, Default)]
pub struct CostlyWork {
    /// The hashes of the rules that have been judged.
    judged: HashSet<u64>,
    /// Each index, with the hash of a rule that takes it.
    taken: HashSet<(usize, u64)>,
    same_data: HashMap<(usize, u128), bool>,
    /// Rules that are not among the judged are judged on the spot, whatever that costs.
    pub is_final: bool,
}

impl Questions {
    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.comparisons.is_empty()
    }
}

impl CostlyWork {
    /// For events that cannot be handed back.
    pub fn none_asked() -> CostlyWork {
        CostlyWork { is_final: true, ..CostlyWork::default() }
    }

    /// Asks about the rules that are yet to be judged, unless that is light work.
    pub fn questions_on_rules(&self, routing_cache: &RoutingCache, events: &[NewEvent], light: usize) -> Questions {
        let open = |content| {
            routing_cache
                .routes(content)
                .iter()
                .map(|route| &route.rule)
                .filter(|rule| !self.judged.contains(&rule.hash))
        };
        let contents = || events.iter().map(|event| &event.content);
        let mut costs = contents().flat_map(|content| open(content).map(|rule| rule.cost(content.data.len())));
        let mut questions = Questions::default();
        if !self.is_final && costs.try_fold(light, usize::checked_sub).is_none() {
            for content in contents() {
                questions.rules.entry(content.merchant_id.clone()).or_insert_with(|| open(content).cloned().collect());
            }
        }
        questions
    }

    /// The webhooks that take the event.
    pub fn routes<'a>(&self, routing_cache: &'a RoutingCache, index: usize, content: &Content) -> Vec<&'a Route> {
        let data = Node::new(&content.data);
        let takes = |rule: &Rule| match self.judged.contains(&rule.hash) {
            true => self.taken.contains(&(index, rule.hash)),
            false => rule.takes(content, &data),
        };
        routing_cache.routes(content).iter().filter(|route| takes(&route.rule)).collect()
    }

    /// If it does not know, it asks, and says yes for now.
    pub fn is_same(&self, index: usize, data: &str, earlier: &DuplicateData, questions: &mut Questions) -> bool {
        match earlier {
            DuplicateData::Text(text) if **text == *data => true,
            DuplicateData::Text(text) if text.len().max(data.len()) <= SMALL_DATA => json::same_value(text, data),
            _ => self.same_data.get(&(index, earlier.key())).copied().unwrap_or_else(|| {
                questions.comparisons.push((index, earlier.clone()));
                true
            }),
        }
    }

    pub async fn answer(&mut self, context: &Context, events: &[NewEvent], questions: Questions) -> Result<()> {
        let Some(owner) = events.first().map(|event| &event.content.merchant_id) else { return Ok(()) };
        self.judge(context, owner, events, questions.rules).await?;
        for (index, earlier) in questions.comparisons {
            let (key, data) = (earlier.key(), events[index].content.data.clone());
            let _turn = context.budgets.read(owner).await?;
            let text = match earlier {
                DuplicateData::Text(text) => Some(text),
                DuplicateData::Stored(uid) => events::data((&context.db).into(), uid).await?,
            };
            let compare = move || text.is_some_and(|text| json::same_value(&text, &data));
            let same = context.budgets.compute(owner, compare).await?;
            self.same_data.insert((index, key), same);
            // One difference refuses the batch.
            if !same {
                break;
            }
        }
        Ok(())
    }

    async fn judge(
        &mut self,
        context: &Context,
        owner: &str,
        events: &[NewEvent],
        rules: HashMap<Arc<str>, Vec<Arc<Rule>>>,
    ) -> Result<()> {
        let (mut turn, mut cost) = (Vec::new(), 0);
        for (index, NewEvent { content, .. }) in events.iter().enumerate().filter(|_| !rules.is_empty()) {
            let own = rules.get(&content.merchant_id).cloned().unwrap_or_default();
            cost += own.iter().map(|rule| rule.cost(content.data.len())).sum::<usize>();
            turn.push((index, content.clone(), own));
            if cost >= TURN_COST || index + 1 == events.len() {
                let events = std::mem::take(&mut turn);
                self.taken.extend(context.budgets.compute(owner, move || taken_among(&events)).await?);
                cost = 0;
            }
        }
        self.judged.extend(rules.values().flatten().map(|rule| rule.hash));
        Ok(())
    }
}

fn taken_among(events: &[(usize, Content, Vec<Arc<Rule>>)]) -> Vec<(usize, u64)> {
    let mut taken = Vec::new();
    for (index, content, rules) in events {
        let data = Node::new(&content.data);
        taken.extend(rules.iter().filter(|rule| rule.takes(content, &data)).map(|rule| (*index, rule.hash)));
    }
    taken
}
