//! The transactional outbox. A row becomes an event in the transaction that deletes it, so it does so exactly once.
//! There is no high-water mark, so a row that commits late is not skipped.
//!
//! Rows go oldest first. A merchant whose rows are many or costly is set apart, and drained by a task of its own, so
//! each merchant's order is kept and none waits for another.

mod chunk;

use std::collections::HashMap;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use self::chunk::{CHUNK_ROWS, Chunk};
use crate::domain::input::Rules;
use crate::service::handle::Store;
use crate::service::operator::background::{AFTER_ERROR, gently};
use crate::store::publish::outbox::Whose;
use crate::store::sql::{Result, StoreError};

const INTERVAL: Duration = Duration::from_millis(200);

/// Each has the others' search step over its rows.
const MOST_APART: usize = 8;

/// Never returns.
pub async fn keep_draining(store: &Store, rules: &Rules) {
    let (mut tasks, mut apart) = (JoinSet::new(), HashMap::new());
    loop {
        while let Some(ended) = tasks.try_join_next_with_id() {
            apart.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        let (others, started) = (Vec::from_iter(apart.values().cloned()), Instant::now());
        let rest = match drain(store, rules, Whose::AllBut(&others), others.len() < MOST_APART).await {
            Ok(Drained::Heavy(merchant_id)) => {
                apart.insert(
                    tasks.spawn(drain_apart(store.clone(), rules.clone(), merchant_id.clone())).id(),
                    merchant_id,
                );
                continue;
            }
            // On SQLite the step has not had to wait, and publishing shares this thread.
            Ok(Drained::Some) => Duration::from_millis(1),
            Ok(Drained::None) => INTERVAL.max(started.elapsed()),
            Err(error) => {
                tracing::warn!(%error, "could not read the outbox");
                AFTER_ERROR
            }
        };
        tokio::time::sleep(rest).await;
    }
}

async fn drain_apart(store: Store, rules: Rules, merchant_id: String) {
    loop {
        match gently(drain(&store, &rules, Whose::Only(&merchant_id), false)).await {
            Ok(Drained::Some) => {}
            Ok(_) => return,
            Err(error) => {
                tracing::warn!(%error, "could not read the outbox");
                return tokio::time::sleep(AFTER_ERROR).await;
            }
        }
    }
}

enum Drained {
    Some,
    /// There are no rows, or another process is at them.
    None,
    /// Nothing was done, as this merchant's rows would hold up the rest.
    Heavy(String),
}

async fn drain(store: &Store, rules: &Rules, whose: Whose<'_>, may_set_apart: bool) -> Result<Drained> {
    let step = |limit| async move {
        let Some(chunk) = Chunk::read(store, rules, whose, limit).await? else { return Ok(Drained::None) };
        if let Some(merchant_id) = chunk.heavy_merchant().filter(|_| may_set_apart) {
            return Ok(Drained::Heavy(merchant_id));
        }
        Ok::<_, StoreError>(if chunk.store(store).await? { Drained::Some } else { Drained::None })
    };
    match step(CHUNK_ROWS).await {
        // Go singly up to the row that the database refuses, so that it alone is set aside.
        Err(error) if error.is_about_data() && !error.is_race() => step(1).await,
        drained => drained,
    }
}
