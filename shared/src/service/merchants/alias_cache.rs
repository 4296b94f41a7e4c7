//! Which merchant a name has just stood for, so that most publishes through Svix's API need no look-up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

const KEPT_FOR: Duration = Duration::from_secs(1);

/// With when it was last emptied.
pub struct AliasCache(Mutex<(Instant, HashMap<String, Arc<str>>)>);

impl AliasCache {
    pub fn new() -> AliasCache {
        AliasCache(Mutex::new((Instant::now(), HashMap::new())))
    }

    /// The error is the stamp to `keep` the answer with.
    pub fn get(&self, name: &str) -> Result<Arc<str>, Instant> {
        let (emptied, ids) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if emptied.elapsed() > KEPT_FOR {
            (*emptied, *ids) = (Instant::now(), HashMap::new());
        }
        ids.get(name).cloned().ok_or(*emptied)
    }

    /// Does nothing if it has been emptied meanwhile, as the answer may be from before a change.
    pub fn keep(&self, name: &str, id: &Arc<str>, stamp: Instant) {
        let (emptied, ids) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if *emptied == stamp {
            ids.insert(name.to_owned(), id.clone());
        }
    }

    pub fn clear(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = (Instant::now(), HashMap::new());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn an_alias_is_kept_for_a_second() {
        let cache = AliasCache::new();
        cache.keep("alias", &"shop".into(), cache.get("alias").expect_err("to be unknown"));
        tokio::time::advance(KEPT_FOR).await;
        assert_eq!(cache.get("alias"), Ok("shop".into()));
        tokio::time::advance(Duration::from_millis(1)).await;
        assert!(cache.get("alias").is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn an_answer_from_before_a_change_is_not_kept() {
        let cache = AliasCache::new();
        let asked = cache.get("alias").expect_err("to be unknown");
        tokio::time::advance(Duration::from_millis(1)).await;
        cache.clear();
        cache.keep("alias", &"erased".into(), asked);
        assert!(cache.get("alias").is_err());
    }
}
