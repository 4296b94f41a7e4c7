//! Which webhooks take a merchant's events, cached for as long as the configuration's version stays the same.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use uuid::Uuid;

use crate::event::{Content, NewEvent};
use crate::filter::Filter;
use crate::provider::Providers;
use crate::store::sql::{On, Result, Row, StoreError};
use crate::webhook::{self, Webhook};

/// Roughly; past it the cache starts again from empty.
const CACHE_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 200;

pub struct Route {
    pub number: i64,
    pub id: Uuid,
    pub version: i64,
    pub ordered: bool,
    pub allows_callback_url: bool,
    patterns: Vec<String>,
    pub filter: Option<Filter>,
}

fn parse_filter(json: Option<&str>) -> Result<Option<Filter>> {
    json.map(Filter::parse).transpose().map_err(|error| StoreError::Unreadable(format!("a webhook's filter: {error}")))
}

impl Route {
    pub fn of(webhook: &Webhook) -> Result<Route> {
        let Webhook { number, id, version, ref settings, .. } = *webhook;
        let (patterns, filter) = (settings.events.clone(), parse_filter(settings.filter.as_deref())?);
        Ok(Route { number, id, version, ordered: settings.ordered, allows_callback_url: false, patterns, filter })
    }

    fn read(row: &Row, providers: &Providers) -> Result<Route> {
        Ok(Route {
            number: row.get("number")?,
            id: row.get("id")?,
            version: row.get("version")?,
            ordered: row.get("ordered")?,
            allows_callback_url: providers
                .get(row.get("provider")?)
                .is_some_and(|provider| provider.allows_callback_url()),
            patterns: row.json("events")?,
            filter: parse_filter(row.get("filter")?)?,
        })
    }

    pub fn takes_type(&self, event_type: &str) -> bool {
        self.patterns.iter().any(|pattern| webhook::subscribes(pattern, event_type))
    }
}

#[derive(Default)]
struct Entry {
    /// Whether the merchant is known to have a row.
    exists: bool,
    routes: Vec<Route>,
}

#[derive(Default)]
pub struct Directory {
    pub version: i64,
    merchants: HashMap<Arc<str>, Entry>,
    bytes: usize,
}

impl Directory {
    pub fn at(version: i64) -> Directory {
        Directory { version, ..Directory::default() }
    }

    /// Reads the webhooks of those merchants that are not here yet.
    pub async fn load(&mut self, on: On<'_>, providers: &Providers, events: &[&NewEvent]) -> Result<()> {
        if self.bytes > CACHE_BYTES {
            *self = Directory::at(self.version);
        }
        let missing =
            events.iter().map(|event| &event.content.merchant_id).filter(|id| !self.merchants.contains_key(*id));
        let mut loaded: HashMap<Arc<str>, Entry> = missing.map(|id| (id.clone(), Entry::default())).collect();
        if loaded.is_empty() {
            return Ok(());
        }
        let query =
            on.query("SELECT number, id, version, merchant_id, provider, events, filter, ordered FROM webhooks");
        let query =
            query.push("WHERE status IN ('active', 'paused') AND NOT hidden AND").one_of("merchant_id", loaded.keys());
        for row in query.all(on).await? {
            let entry = loaded.entry(row.get::<&str>("merchant_id")?.into()).or_default();
            entry.exists = true;
            entry.routes.push(Route::read(&row, providers)?);
            self.bytes += ENTRY_BYTES
                + 4 * (row.get::<&str>("events")?.len() + row.get::<Option<&str>>("filter")?.map_or(0, str::len));
        }
        loaded.values_mut().for_each(|entry| entry.routes.sort_by_key(|route| route.number));
        self.bytes += ENTRY_BYTES * loaded.len();
        self.merchants.extend(loaded);
        Ok(())
    }

    /// The webhooks that take a loaded merchant's event, oldest first.
    pub fn routes(&self, content: &Content) -> Vec<&Route> {
        let routes = self.merchants.get(&content.merchant_id).into_iter().flat_map(|entry| &entry.routes);
        let passes = |route: &Route| route.filter.as_ref().is_none_or(|filter| filter.matches(&content.data));
        routes.filter(|route| route.takes_type(&content.event_type) && passes(route)).collect()
    }

    /// Those of the merchants that may have no row yet, in a fixed order so that nodes do not deadlock on them.
    pub fn unknown<'a>(&self, merchant_ids: impl Iterator<Item = &'a str>) -> BTreeSet<&'a str> {
        merchant_ids.filter(|id| !self.merchants.get(*id).is_some_and(|entry| entry.exists)).collect()
    }

    pub fn saw_commit<'a>(&mut self, events: impl Iterator<Item = &'a NewEvent>) {
        for event in events {
            if let Some(entry) = self.merchants.get_mut(&event.content.merchant_id) {
                entry.exists = true;
            }
        }
    }
}
