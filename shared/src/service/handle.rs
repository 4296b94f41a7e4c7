//! The handle that other crates hold.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::mpsc;
use uuid::Uuid;

use super::context::Context;
use super::fairness::budgets::Budgets;
use super::fairness::fair_semaphore::Share;
use super::fairness::keyed_mutex::KeyedMutex;
use super::merchants::alias_cache::AliasCache;
use super::operator::metrics::Metrics;
use super::publish::Publisher;
use super::queue::wake::local::{Signal, Signals};
use super::queue::wake::remote;
use super::webhooks::scripts::workers::Workers;
use crate::base::clock::Clock;
use crate::base::crypto::MasterKey;
use crate::base::id;
use crate::domain::access::audit::{Actor, Deed};
use crate::domain::access::idempotency::Once;
use crate::domain::access::key::Scope;
use crate::domain::access::mode::Mode;
use crate::domain::queue::effects::Effects;
use crate::provider::Providers;
use crate::store::access::audit;
use crate::store::sql::{Database, Result, Tx};
use crate::store::state;

/// A cheap handle; clones share everything.
#[derive(Clone)]
pub struct Store {
    pub(crate) context: Arc<Context>,
    pub(crate) publisher: Arc<Publisher>,
    /// Whatever is of the other mode does not exist for this handle.
    pub(crate) mode: Mode,
    once: Option<Once>,
    /// The merchant whose request it serves, and whose budgets it draws on.
    pub(crate) owner: Option<Arc<str>>,
    /// Who the audit log names. Without one, payhook itself.
    actor: Option<Arc<Actor>>,
}

impl Deref for Store {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}

impl Store {
    /// Opens a migrated database, and starts the task that sends hints.
    pub async fn open(db: Database, master_key: &MasterKey, providers: Providers) -> Result<Store> {
        let ((signals, outgoing), clock) = (Signals::new(), Clock::default());
        db.set_clock(&clock).await?;
        let cipher = state::unlock(&db, master_key, clock.now()).await?;
        let context = Arc::new(Context {
            budgets: Budgets::new(&db),
            routing_cache: Default::default(),
            scripts: Workers::new(),
            api_versions: Default::default(),
            sequence: Default::default(),
            write_fault: Default::default(),
            trouble: Default::default(),
            key_cache: Default::default(),
            catalogue_cache: Default::default(),
            key_uses: Default::default(),
            alias_cache: AliasCache::new(),
            reference_paths: Default::default(),
            db,
            clock,
            cipher,
            providers,
            metrics: Metrics::new(),
            signals,
            job_owners: KeyedMutex::default(),
            job_step: Default::default(),
            idempotency_keys: KeyedMutex::default(),
            new_job: Default::default(),
            wants_scrub: Default::default(),
            node: Default::default(),
            outdated: Default::default(),
        });
        tokio::spawn(remote::broadcast(context.clone(), outgoing));
        Ok(Store {
            publisher: Arc::new(Publisher::new(context.clone())),
            context,
            mode: Mode::Both,
            once: None,
            owner: None,
            actor: None,
        })
    }

    /// A handle for one request: it reaches only what is of `mode`, and with `once` makes nothing a second time.
    pub fn acting(&self, mode: Mode, once: Option<Once>) -> Store {
        Store { mode, once, ..self.clone() }
    }

    /// A handle whose changes take their turn among other merchants'.
    pub fn on_behalf_of(self, merchant_id: Option<&str>) -> Store {
        Store { owner: merchant_id.map(Into::into), ..self }
    }

    /// A handle whose changes are recorded as this actor's.
    pub fn done_by(self, actor: Actor) -> Store {
        Store { actor: Some(actor.into()), ..self }
    }

    pub(crate) fn actor(&self) -> Arc<Actor> {
        self.actor.clone().unwrap_or_else(|| Actor::named("payhook").into())
    }

    /// Records a deed, in the transaction that does it.
    pub(crate) async fn audit(&self, tx: &mut Tx, deed: Deed) -> Result<()> {
        deed.log_if_lasting();
        audit::insert(tx, &self.actor(), deed, self.clock.now()).await
    }

    pub(crate) async fn write(&self) -> Result<Tx> {
        let Some(owner) = &self.owner else { return self.db.write().await };
        let turn = self.budgets.change(owner).await?;
        Ok(self.db.write().await?.holding(turn))
    }

    pub(crate) async fn begin(&self) -> Result<(Tx, Effects)> {
        Ok((self.write().await?, Effects::at(self.clock.now())))
    }

    /// A turn at a read that the scope's data can make long.
    pub(crate) async fn reading(&self, scope: &Scope) -> Result<Share> {
        self.budgets.read(self.owner.as_deref().or(scope.merchant_id()).unwrap_or_default()).await
    }

    /// Runs work that a merchant can make long on a thread of its own, in the merchant's turn.
    pub async fn compute<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
        self.budgets.compute(self.owner.as_deref().unwrap_or_default(), work).await
    }

    /// The id for the one thing that a request makes.
    pub(crate) fn new_id(&self) -> Uuid {
        self.once.map_or_else(|| id::new(self.clock.now()), |once| once.id)
    }

    /// The id of what an earlier run of the request may have made.
    pub(crate) fn earlier_id(&self) -> Option<Uuid> {
        self.once.map(|once| once.id)
    }

    /// Starts listening for this process's one dispatcher.
    pub async fn signals(&self) -> mpsc::UnboundedReceiver<Signal> {
        let signals = self.signals.subscribe();
        remote::listen(self.context.clone()).await;
        signals
    }

    /// Where to spawn a task that writes often. On SQLite that is the writing thread, and else the caller's runtime.
    pub fn writing_runtime(&self) -> tokio::runtime::Handle {
        self.db.writing_runtime()
    }

    pub fn clock(&self) -> &Clock {
        &self.clock
    }

    pub fn providers(&self) -> &Providers {
        &self.providers
    }

    pub fn metrics(&self) -> &Metrics {
        &self.metrics
    }

    pub async fn ping(&self) -> Result<()> {
        state::config_version(&self.db).await.map(drop)
    }
}
