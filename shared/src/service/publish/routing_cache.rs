//! What merchants' events are routed by. An entry may be out of date: the commit checks its version.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};
use std::time::{Duration, Instant};

use crate::domain::webhooks::subscription::{Routing, Rule};
use crate::provider::Providers;
use crate::service::fairness::keyed_mutex::KeyedMutex;
use crate::store::sql::{Database, Result, StoreError};
use crate::store::webhooks::subscriptions;

/// Roughly; past it the cache starts again from empty.
const CACHE_BYTES: usize = 16 << 20;
const ENTRY_BYTES: usize = 200;
const LONGEST_READ: Duration = Duration::from_secs(8);

#[derive(Default)]
struct Entries {
    /// Each with when it was asked for.
    merchants: HashMap<Arc<str>, (Instant, Arc<Routing>)>,
    bytes: usize,
}

#[derive(Default)]
pub struct RoutingCache {
    entries: RwLock<Entries>,
    readers: KeyedMutex,
}

fn bytes(routing: &Routing) -> usize {
    ENTRY_BYTES + routing.routes.iter().map(|route| ENTRY_BYTES + route.rule.bytes()).sum::<usize>()
}

impl RoutingCache {
    fn entries(&self) -> RwLockReadGuard<'_, Entries> {
        self.entries.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// A merchant's publishes take one connection between them for what they have to read. The limit includes the wait
    /// for it, or they would find a silent database out one after another.
    pub async fn in_turn<T>(&self, merchant_id: &str, read: impl Future<Output = Result<T>>) -> Result<T> {
        let read = async {
            let _turn = self.readers.take(merchant_id).await;
            read.await
        };
        tokio::time::timeout(LONGEST_READ, read).await.map_err(|_| StoreError::TimedOut)?
    }

    /// Each merchant's, in their order. With `since`, only what was read after that.
    fn cached(&self, merchant_ids: &[&Arc<str>], since: Option<Instant>) -> Vec<Option<Arc<Routing>>> {
        let entries = self.entries();
        // The first publish for a name makes its merchant, so that there is none is never trusted.
        let holds = |asked: Instant, routing: &Routing| since.map_or(routing.version >= 0, |since| asked > since);
        let found = merchant_ids.iter().map(|merchant_id| entries.merchants.get(*merchant_id));
        found
            .map(|entry| entry.filter(|(asked, routing)| holds(*asked, routing)).map(|entry| entry.1.clone()))
            .collect()
    }

    fn parsed(&self, merchant_id: &str, hash: u64) -> Option<Arc<Rule>> {
        let entries = self.entries();
        let (_, routing) = entries.merchants.get(merchant_id)?;
        routing.routes.iter().find(|route| route.rule.hash == hash).map(|route| route.rule.clone())
    }

    /// Each merchant's, in their order. Those that are missing take one statement, and if `fresh` all do.
    pub async fn get(
        &self,
        db: &Database,
        providers: &Providers,
        merchant_ids: &[&Arc<str>],
        fresh: bool,
    ) -> Result<Vec<Arc<Routing>>> {
        let since = fresh.then(Instant::now);
        if let Some(all) = self.cached(merchant_ids, since).into_iter().collect() {
            return Ok(all);
        }
        Box::pin(self.in_turn(merchant_ids[0], self.load(db, providers, merchant_ids, since))).await
    }

    async fn load(
        &self,
        db: &Database,
        providers: &Providers,
        merchant_ids: &[&Arc<str>],
        since: Option<Instant>,
    ) -> Result<Vec<Arc<Routing>>> {
        let (cached, asked, mut loaded) = (self.cached(merchant_ids, since), Instant::now(), HashMap::new());
        let missing = merchant_ids.iter().zip(&cached).filter(|(_, routing)| routing.is_none());
        let missing: BTreeSet<&Arc<str>> = missing.map(|(merchant_id, _)| *merchant_id).collect();
        if !missing.is_empty() {
            let parsed = |merchant_id: &str, hash| self.parsed(merchant_id, hash);
            let found = subscriptions::routings(db.into(), providers, &parsed, missing).await?;
            loaded.extend(found.into_iter().map(|(merchant_id, routing)| (merchant_id, Arc::new(routing))));
        }
        let entries = &mut *self.entries.write().unwrap_or_else(PoisonError::into_inner);
        for (merchant_id, routing) in &loaded {
            if entries.bytes > CACHE_BYTES {
                *entries = Entries::default();
            }
            let replaced = entries.merchants.insert(merchant_id.clone(), (asked, routing.clone()));
            entries.bytes = entries.bytes + bytes(routing) - replaced.map_or(0, |(_, routing)| bytes(&routing));
        }
        Ok(merchant_ids
            .iter()
            .zip(cached)
            .map(|(id, routing)| routing.unwrap_or_else(|| loaded[*id].clone()))
            .collect())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::service::testing::{Installation, publish, register};

    #[tokio::test]
    async fn a_merchant_is_read_once_until_it_is_wanted_fresh_or_the_cache_is_full() -> Result<()> {
        let installation = Installation::new();
        let (store, cache) = (installation.node().await, RoutingCache::default());
        let routes = async |merchant_id: &str, fresh| {
            cache.get(&store.db, &store.providers, &[&merchant_id.into()], fresh).await.map(|all| all[0].routes.len())
        };
        for (fresh, known) in [(false, 1), (false, 1), (true, 3), (false, 3)] {
            register(&store, "shop").await;
            assert_eq!(routes("shop", fresh).await?, known);
        }
        cache.entries.write().expect("no panic").bytes += CACHE_BYTES;
        assert_eq!([routes("other", false).await?, routes("shop", false).await?], [0, 4]);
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
