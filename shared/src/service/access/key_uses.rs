//! When each key was last used. Requests note it in memory, and housekeeping writes it down.

use std::collections::HashMap;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use uuid::Uuid;

use crate::base::time::Time;
use crate::store::access::keys;
use crate::store::sql::{Database, Result};

/// A busy key's row is written this often.
const PRECISION: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct KeyUses(Mutex<HashMap<Uuid, Use>>);

struct Use {
    at: Time,
    written: Option<Time>,
}

impl KeyUses {
    fn uses(&self) -> MutexGuard<'_, HashMap<Uuid, Use>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn note(&self, key_id: Uuid, at: Time) {
        self.uses().entry(key_id).or_insert(Use { at, written: None }).at = at;
    }

    pub async fn write(&self, db: &Database, now: Time) -> Result<()> {
        let mut due = Vec::new();
        self.uses().retain(|id, used| {
            let is_due = used.written.is_none_or(|written| written + PRECISION < now);
            let is_new = used.written != Some(used.at);
            if is_due && is_new {
                used.written = Some(used.at);
                due.push((*id, used.at));
            }
            is_new || !is_due
        });
        if due.is_empty() {
            return Ok(());
        }
        // In one order, so that two nodes do not deadlock.
        due.sort_unstable();
        let mut tx = db.write().await?;
        for (id, at) in due {
            keys::note_use(&mut tx, id, at).await?;
        }
        tx.commit().await
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::page::Paging;
    use crate::domain::access::key::{NewKey, Role};
    use crate::service::testing::Installation;

    #[tokio::test]
    async fn a_first_use_is_written_at_once_and_later_ones_now_and_then() -> Result<()> {
        let installation = Installation::new();
        let (store, new) = (installation.node().await, NewKey::new(Role::Read, None, None, None).expect("a key"));
        let (key, uses, start) =
            (store.create_key(&new).await?.expect("a new key"), KeyUses::default(), store.clock.now());
        let at = |seconds| start + Duration::from_secs(seconds);
        for (used, now, stored) in [(0, 1, 0), (5, 6, 0), (20, 30, 0), (20, 31, 20)] {
            uses.note(key.id, at(used));
            uses.write(&store.db, at(now)).await?;
            assert_eq!(store.keys(None, Paging::first(1)).await?.data[0].last_used_at, Some(at(stored)), "at {now} s");
        }
        uses.write(&store.db, at(60)).await?;
        assert!(uses.uses().is_empty());
        Ok(())
    }
}
