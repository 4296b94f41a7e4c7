//! One at a time for each name, within this process.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use tokio::sync::{Mutex as Gate, OwnedMutexGuard};

#[derive(Default)]
pub struct KeyedMutex(Mutex<HashMap<String, Weak<Gate<()>>>>);

impl KeyedMutex {
    fn gate(&self, name: &str) -> Arc<Gate<()>> {
        let mut gates = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(gate) = gates.get(name).and_then(Weak::upgrade) {
            return gate;
        }
        if gates.len() == gates.capacity() {
            gates.retain(|_, gate| gate.strong_count() > 0);
        }
        let gate = Arc::default();
        gates.insert(name.to_owned(), Arc::downgrade(&gate));
        gate
    }

    pub async fn take(&self, name: &str) -> OwnedMutexGuard<()> {
        self.gate(name).lock_owned().await
    }

    pub fn try_take(&self, name: &str) -> Option<OwnedMutexGuard<()>> {
        self.gate(name).try_lock_owned().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_name_is_held_by_one_at_a_time_and_then_forgotten() {
        let mutex = KeyedMutex::default();
        let held = mutex.take("a").await;
        assert!((0..1000).all(|other| mutex.try_take(&other.to_string()).is_some()));
        assert!(mutex.try_take("a").is_none());
        drop(held);
        assert!(mutex.try_take("a").is_some());
        assert!(mutex.0.lock().expect("no panic").len() < 20);
    }
}
