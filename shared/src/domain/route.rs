//! Which events a webhook takes.

use uuid::Uuid;

use super::event::Content;
use super::filter::{Filter, FilterError};
use super::webhook::{self, Webhook};

pub struct Route {
    pub number: i64,
    pub id: Uuid,
    pub version: i64,
    pub ordered: bool,
    pub allows_callback_url: bool,
    pub patterns: Vec<String>,
    pub filter: Option<Filter>,
}

impl Route {
    pub fn of(webhook: &Webhook) -> Result<Route, FilterError> {
        let Webhook { number, id, version, ref settings, .. } = *webhook;
        let (patterns, filter) = (settings.events.clone(), settings.filter.as_deref().map(Filter::parse).transpose()?);
        Ok(Route { number, id, version, ordered: settings.ordered, allows_callback_url: false, patterns, filter })
    }

    pub fn takes_type(&self, event_type: &str) -> bool {
        self.patterns.iter().any(|pattern| webhook::subscribes(pattern, event_type))
    }

    pub fn takes(&self, content: &Content) -> bool {
        self.takes_type(&content.event_type) && self.filter.as_ref().is_none_or(|filter| filter.matches(&content.data))
    }
}
