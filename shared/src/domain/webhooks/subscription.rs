//! Which events a webhook takes.

use std::sync::Arc;

use uuid::Uuid;

use super::channel;
use super::filter::{Filter, FilterError};
use super::webhook::{self, Webhook};
use crate::base::json::Node;
use crate::domain::access::mode::Mode;
use crate::domain::events::event::Content;

/// Judging events for less than this `cost` takes less time than handing them to another thread.
pub const LIGHT_COST: usize = 20_000;

/// What a merchant's events are routed by.
pub struct Routing {
    /// The merchant's.
    pub version: i64,
    /// Events up to this uid belong to an erased merchant with the same id.
    pub erased: Option<Uuid>,
    pub parent: Option<Parent>,
    /// The webhooks that take events, oldest first.
    pub routes: Vec<Route>,
}

pub struct Parent {
    pub id: Arc<str>,
    pub uid: Uuid,
    pub version: i64,
}

impl Routing {
    /// The indexes of the routes that take the event.
    pub fn takers(&self, content: &Content) -> Vec<usize> {
        let data = Node::new(&content.data);
        (0..self.routes.len()).filter(|index| self.routes[*index].rule.takes(content, &data)).collect()
    }

    /// What that takes; see `Rule::cost`.
    pub fn cost(&self, content: &Content) -> usize {
        self.routes.iter().map(|route| route.rule.cost(content.data.len())).sum()
    }
}

pub struct Route {
    pub number: i64,
    pub id: Uuid,
    pub version: i64,
    pub ordered: bool,
    pub allows_callback_url: bool,
    /// The webhook is the merchant's parent's.
    pub to_parent: bool,
    pub rule: Arc<Rule>,
}

pub struct Rule {
    /// Of the webhook's number and all that is below, so that it is not parsed again after other changes.
    pub hash: u64,
    pub mode: Mode,
    pub patterns: Vec<String>,
    pub channels: Vec<String>,
    pub filter: Option<Filter>,
    pub filter_bytes: usize,
}

impl Rule {
    pub fn of(webhook: &Webhook) -> Result<Rule, FilterError> {
        let (settings, filter) = (&webhook.settings, webhook.settings.filter.as_deref());
        Ok(Rule {
            hash: 0,
            mode: settings.mode,
            patterns: settings.events.clone(),
            channels: settings.channels.clone(),
            filter: filter.map(Filter::parse).transpose()?,
            filter_bytes: filter.map_or(0, str::len),
        })
    }

    /// Whether it takes an event, if its channels and its filter do.
    pub fn subscribes(&self, event_type: &str, livemode: bool) -> bool {
        self.mode.admits(livemode) && self.patterns.iter().any(|pattern| webhook::subscribes(pattern, event_type))
    }

    pub fn passes(&self, data: &Node<'_>) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.matches_node(data))
    }

    /// `data` is the event's, and serves all rules, so that it is parsed once.
    pub fn takes(&self, content: &Content, data: &Node<'_>) -> bool {
        self.subscribes(&content.event_type, content.livemode)
            && channel::hears(&self.channels, &content.channels)
            && self.passes(data)
    }

    /// Roughly what judging data of this length takes, in comparisons.
    pub fn cost(&self, data_bytes: usize) -> usize {
        self.patterns.len() + self.channels.len() + self.filter_bytes * (1 + data_bytes / 128)
    }

    pub fn bytes(&self) -> usize {
        200 + 4 * self.filter_bytes
            + self.patterns.iter().chain(&self.channels).map(|pattern| 32 + pattern.len()).sum::<usize>()
    }
}
