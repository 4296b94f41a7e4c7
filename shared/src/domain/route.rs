//! Which events a webhook takes.

use uuid::Uuid;

use super::filter::{Filter, FilterError};
use super::mode::Mode;
use super::webhook::{self, Webhook};
use crate::base::json::Node;

pub struct Route {
    pub number: i64,
    pub id: Uuid,
    pub version: i64,
    pub mode: Mode,
    pub ordered: bool,
    pub allows_callback_url: bool,
    pub patterns: Vec<String>,
    pub filter: Option<Filter>,
}

impl Route {
    pub fn of(webhook: &Webhook) -> Result<Route, FilterError> {
        let Webhook { number, id, version, ref settings, .. } = *webhook;
        let (patterns, filter) = (settings.events.clone(), settings.filter.as_deref().map(Filter::parse).transpose()?);
        Ok(Route {
            number,
            id,
            version,
            mode: settings.mode,
            ordered: settings.ordered,
            allows_callback_url: false,
            patterns,
            filter,
        })
    }

    /// Whether it takes an event, if its filter does.
    pub fn subscribes(&self, event_type: &str, livemode: bool) -> bool {
        self.mode.admits(livemode) && self.patterns.iter().any(|pattern| webhook::subscribes(pattern, event_type))
    }

    pub fn passes(&self, data: &Node<'_>) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.matches_node(data))
    }
}
