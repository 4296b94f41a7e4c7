//! Which webhooks take a merchant's events and which keys may publish, cached for as long as the configuration's
//! version stays the same.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, PoisonError, RwLock};

use uuid::Uuid;

use crate::base::crypto::KeyHash;
use crate::base::id;
use crate::domain::access::key::Key;
use crate::domain::events::event::{Content, NewEvent};
use crate::domain::webhooks::subscription::Route;
use crate::service::context::Context;
use crate::store::merchants::{self, erasure};
use crate::store::sql::{On, Result};
use crate::store::webhooks::subscriptions;

/// Roughly; past it the cache starts again from empty.
const CACHE_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 200;

/// Keys that could publish as of the routing cache's version. Only the writer changes it.
#[derive(Clone, Default)]
pub struct PublishingKeys(Arc<RwLock<HashMap<KeyHash, Key>>>);

impl PublishingKeys {
    pub fn get(&self, hash: KeyHash) -> Option<Key> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).get(&hash).cloned()
    }

    pub fn id_of(&self, hash: KeyHash) -> Option<Uuid> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).get(&hash).map(|key| key.id)
    }

    pub fn insert(&self, hash: KeyHash, key: Key) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).insert(hash, key);
    }

    pub fn clear(&self) {
        self.0.write().unwrap_or_else(PoisonError::into_inner).clear();
    }
}

#[derive(Default)]
struct Entry {
    /// Whether the merchant is known to have a row.
    exists: bool,
    /// The name is another merchant's alias, so none may be made with it.
    is_alias: bool,
    /// Events up to this uid belong to an erased merchant with the same id.
    erased: Option<Uuid>,
    routes: Vec<Route>,
}

#[derive(Default)]
pub struct RoutingCache {
    pub version: i64,
    merchants: HashMap<Arc<str>, Entry>,
    bytes: usize,
}

impl RoutingCache {
    pub fn at(version: i64) -> RoutingCache {
        RoutingCache { version, ..RoutingCache::default() }
    }

    /// Reads the webhooks of those merchants that are not here yet.
    pub async fn load(&mut self, mut on: On<'_>, context: &Context, events: &[&NewEvent]) -> Result<()> {
        if self.bytes > CACHE_BYTES {
            *self = RoutingCache::at(self.version);
        }
        let missing =
            events.iter().map(|event| &event.content.merchant_id).filter(|id| !self.merchants.contains_key(*id));
        let mut loaded: HashMap<Arc<str>, Entry> = missing.map(|id| (id.clone(), Entry::default())).collect();
        if loaded.is_empty() {
            return Ok(());
        }
        for (merchant_id, end) in erasure::ends((&mut on).into()).await? {
            if let Some(entry) = loaded.get_mut(merchant_id.as_str()) {
                id::follow(end);
                entry.erased = Some(end);
            }
        }
        let known = |hash| context.subscription_cache.get(hash);
        for (merchant_id, route) in
            subscriptions::of_merchants((&mut on).into(), &context.providers, &known, loaded.keys().collect()).await?
        {
            context.subscription_cache.keep(&route.rule);
            self.bytes += ENTRY_BYTES + route.rule.bytes();
            let entry = loaded.entry(merchant_id).or_default();
            entry.exists = true;
            entry.routes.push(route);
        }
        let unknown = loaded.iter().filter(|(_, entry)| !entry.exists).map(|(id, _)| &**id).collect();
        for alias in merchants::aliases_among(on, unknown).await? {
            loaded.entry(alias.into()).or_default().is_alias = true;
        }
        loaded.values_mut().for_each(|entry| entry.routes.sort_by_key(|route| route.number));
        self.bytes += ENTRY_BYTES * loaded.len();
        self.merchants.extend(loaded);
        Ok(())
    }

    /// The webhooks that may take a loaded merchant's event, oldest first.
    pub fn routes(&self, content: &Content) -> &[Route] {
        self.merchants.get(&content.merchant_id).map_or(&[], |entry| &entry.routes)
    }

    /// What judging the event takes; see `Rule::cost`.
    pub fn cost(&self, content: &Content) -> usize {
        self.routes(content).iter().map(|route| route.rule.cost(content.data.len())).sum()
    }

    /// Whether the event's place in an order is likely to matter.
    pub fn orders(&self, content: &Content) -> bool {
        content.ordering_key.is_some() || self.routes(content).iter().any(|route| route.ordered)
    }

    pub fn is_alias(&self, merchant_id: &str) -> bool {
        self.merchants.get(merchant_id).is_some_and(|entry| entry.is_alias)
    }

    pub fn is_erased(&self, merchant_id: &str, event_uid: Uuid) -> bool {
        self.merchants.get(merchant_id).is_some_and(|entry| entry.erased >= Some(event_uid))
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Installation, event, publish, register};

    #[tokio::test]
    async fn a_merchant_is_read_once_until_the_cache_is_full() -> Result<()> {
        let installation = Installation::new();
        let (store, event, mut cache) = (installation.node().await, event("shop"), RoutingCache::at(1));
        for (bytes, known) in [(0, 1), (0, 1), (CACHE_BYTES, 3)] {
            register(&store, "shop").await;
            cache.bytes += bytes;
            cache.load(On::Pool(&store.db), &store, &[&event]).await?;
            assert_eq!((cache.routes(&event.content).len(), cache.version), (known, 1));
        }
        Ok(())
    }

    #[tokio::test]
    async fn another_nodes_change_holds_for_the_next_publish() {
        let installation = Installation::new();
        let (publisher, other) = (installation.node().await, installation.node().await);
        for webhooks in 0..3 {
            assert_eq!(publish(&publisher, "shop").await.deliveries.len(), webhooks);
            register(&other, "shop").await;
        }
    }
}
