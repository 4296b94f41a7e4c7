//! What every service of a process shares.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use super::budgets::Budgets;
use super::key_uses::KeyUses;
use super::merchant_names::MerchantNames;
use super::metrics::Metrics;
use super::rules::Rules;
use super::signals::Signals;
use super::turns::Turns;
use crate::base::clock::Clock;
use crate::base::crypto::Cipher;
use crate::domain::catalogue::Catalogue;
use crate::domain::effects::Effects;
use crate::domain::signing_key::StoredKey;
use crate::provider::Providers;
use crate::store::queue::wakeups;
use crate::store::sql::{Database, Result, Tx};
use crate::store::stats::journal;

pub struct Context {
    pub(super) db: Database,
    pub(super) clock: Clock,
    pub(super) cipher: Cipher,
    pub(super) providers: Providers,
    pub(super) metrics: Metrics,
    pub(super) signals: Signals,
    pub(super) budgets: Budgets,
    pub(super) rules: Rules,
    /// What last kept this process's dispatcher from sending, and when.
    pub(super) trouble: Mutex<Option<(String, Instant)>>,
    /// Why this process's last publish or renewal of its lease failed, and when.
    pub(super) write_fault: Mutex<Option<(String, Instant)>>,
    pub(super) key_uses: KeyUses,
    pub(super) merchant_names: MerchantNames,
    /// Known once housekeeping has begun.
    pub(super) reference_paths: OnceLock<Vec<String>>,
    /// The signing keys, and when they were read.
    pub(super) key_cache: tokio::sync::Mutex<(Option<Instant>, Arc<[StoredKey]>)>,
    /// When it was last known to be current, its version, and the catalogue.
    pub(super) catalogue_cache: tokio::sync::Mutex<(Option<Instant>, i64, Arc<Catalogue>)>,
    /// By owner: who is taking its jobs' steps.
    pub(super) job_turns: Turns,
    /// One step of a job at a time, in the order asked, so that jobs together leave the database to publishing.
    pub(super) job_step: tokio::sync::Mutex<()>,
    /// By `Idempotency-Key`.
    pub(super) request_turns: Turns,
    /// A job has been stored, which need not wait for the next look.
    pub(super) new_job: tokio::sync::Notify,
    /// Something erased may still be in the database's log.
    pub(super) wants_scrub: AtomicBool,
}

impl Context {
    /// Begins a transaction that may touch the queue.
    pub(super) async fn begin(&self) -> Result<(Tx, Effects)> {
        Ok((self.db.write().await?, Effects::at(self.clock.now())))
    }

    /// Commits the transaction with its effects, then tells the dispatchers.
    pub(super) async fn commit(&self, mut tx: Tx, effects: Effects) -> Result<()> {
        wakeups::rows(&effects, 0).insert(&mut tx).await?;
        journal::rows(&effects).insert(&mut tx).await?;
        tx.commit().await?;
        self.signals.announce(effects.woken(), effects.changed);
        Ok(())
    }
}
