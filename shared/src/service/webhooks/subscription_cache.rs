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
