//! Webhooks' rules as parsed, so that a change to one webhook does not have the writer parse all the others' again.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use crate::domain::webhooks::subscription::Rule;

/// Roughly; past it the cache starts again from empty.
const CACHE_BYTES: usize = 16 << 20;

#[derive(Default)]
pub struct SubscriptionCache(Mutex<(HashMap<u64, Arc<Rule>>, usize)>);

impl SubscriptionCache {
    pub fn get(&self, hash: u64) -> Option<Arc<Rule>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).0.get(&hash).cloned()
    }

    pub fn keep(&self, rule: &Arc<Rule>) {
        let (rules, bytes) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if *bytes > CACHE_BYTES {
            (*rules, *bytes) = Default::default();
        }
        if rules.insert(rule.hash, rule.clone()).is_none() {
            *bytes += rule.bytes();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::domain::access::mode::Mode;

    #[test]
    fn it_starts_again_once_it_is_full_and_counts_a_rule_once() {
        let (cache, filter_bytes) = (SubscriptionCache::default(), CACHE_BYTES / 10);
        let keep = |hash| {
            cache.keep(&Arc::new(Rule {
                hash,
                mode: Mode::Both,
                patterns: Vec::new(),
                channels: Vec::new(),
                filter: None,
                filter_bytes,
            }))
        };
        let kept = || Vec::from_iter((1..=4).filter(|hash| cache.get(*hash).is_some()));
        [1, 1, 1, 2, 3].into_iter().for_each(keep);
        assert_eq!(kept(), [1, 2, 3]);
        keep(4);
        assert_eq!(kept(), [4]);
    }
}
