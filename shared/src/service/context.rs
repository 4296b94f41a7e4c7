//! What every service of a process shares.

use super::webhooks::scripts::workers::Workers;
use crate::domain::operator::node::Node;
use crate::domain::webhooks::script::ApiVersion;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, OnceLock};

use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::access::key_uses::KeyUses;
use super::fairness::budgets::Budgets;
use super::fairness::keyed_mutex::KeyedMutex;
use super::merchants::alias_cache::AliasCache;
use super::operator::metrics::Metrics;
use super::publish::routing_cache::RoutingCache;
use super::publish::sequence::Sequence;
use super::queue::wake::local::Signals;
use crate::base::clock::Clock;
use crate::base::crypto::Cipher;
use crate::domain::events::event_types::Catalogue;
use crate::domain::queue::effects::Effects;
use crate::domain::webhooks::signing_key::StoredKey;
use crate::provider::Providers;
use crate::store::queue::wakeups;
use crate::store::sql::{Database, Result, Tx};
use crate::store::stats::journal;

pub struct Context {
    pub(crate) db: Database,
    pub(crate) clock: Clock,
    pub(crate) cipher: Cipher,
    pub(crate) providers: Providers,
    pub(crate) metrics: Metrics,
    pub(crate) signals: Signals,
    pub(crate) budgets: Budgets,
    pub(crate) routing_cache: RoutingCache,
    pub(crate) sequence: Sequence,
    pub(crate) scripts: Arc<Workers>,
    /// By name, each with when it was read.
    pub(crate) api_versions: tokio::sync::Mutex<HashMap<String, (Instant, Arc<ApiVersion>)>>,
    /// What last kept this process's dispatcher from sending, and when.
    pub(crate) trouble: Mutex<Option<(String, Instant)>>,
    /// Why this process's last publish or renewal of its lease failed, and when.
    pub(crate) write_fault: Mutex<Option<(String, Instant)>>,
    pub(crate) key_uses: KeyUses,
    pub(crate) alias_cache: AliasCache,
    /// Known once housekeeping has begun.
    pub(crate) reference_paths: OnceLock<Vec<String>>,
    /// The signing keys, and when they were read.
    pub(crate) key_cache: tokio::sync::Mutex<(Option<Instant>, Arc<[StoredKey]>)>,
    /// When it was last known to be current, its version, and the catalogue.
    pub(crate) catalogue_cache: tokio::sync::Mutex<(Option<Instant>, i64, Arc<Catalogue>)>,
    /// By owner: who is taking its jobs' steps.
    pub(crate) job_owners: KeyedMutex,
    /// One step of a job at a time, in the order asked, so that jobs together leave the database to publishing.
    pub(crate) job_step: tokio::sync::Mutex<()>,
    /// By `Idempotency-Key`.
    pub(crate) idempotency_keys: KeyedMutex,
    /// A job has been stored, which need not wait for the next look.
    pub(crate) new_job: tokio::sync::Notify,
    /// Something erased may still be in the database's log.
    pub(crate) wants_scrub: AtomicBool,
    /// Set in a server.
    pub(crate) node: OnceLock<Node>,
    /// An upgrade has been finished that refuses this release.
    pub(crate) outdated: CancellationToken,
}

impl Context {
    /// Empty in a process that has not been told them.
    pub(crate) fn reference_paths(&self) -> &[String] {
        self.reference_paths.get().map_or(&[], Vec::as_slice)
    }

    /// Begins a transaction that may touch the queue.
    pub(crate) async fn begin(&self) -> Result<(Tx, Effects)> {
        Ok((self.db.write().await?, Effects::at(self.clock.now())))
    }

    /// Commits the transaction with its effects, then tells the dispatchers.
    pub(crate) async fn commit(&self, mut tx: Tx, effects: Effects) -> Result<()> {
        wakeups::rows(&effects, 0).insert(&mut tx).await?;
        journal::rows(&effects).insert(&mut tx).await?;
        tx.commit().await?;
        self.signals.announce(effects.woken(), effects.changed);
        Ok(())
    }
}
