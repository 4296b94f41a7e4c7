//! The handle that other crates hold.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::context::Context;
use super::hints;
use super::metrics::Metrics;
use super::publish::Publisher;
use super::signals::{Signal, Signals};
use crate::base::clock::Clock;
use crate::base::crypto::MasterKey;
use crate::provider::Providers;
use crate::store::config::state;
use crate::store::sql::{Database, Result};

/// A cheap handle; clones share everything.
#[derive(Clone)]
pub struct Store {
    pub(super) context: Arc<Context>,
    pub(super) publisher: Arc<Publisher>,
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
        let cipher = state::unlock(&db, master_key).await?;
        let ((signals, outgoing), clock) = (Signals::new(), Clock::default());
        db.set_clock(&clock).await?;
        let context = Arc::new(Context { db, clock, cipher, providers, metrics: Metrics::new(), signals });
        tokio::spawn(hints::broadcast(context.clone(), outgoing));
        Ok(Store { publisher: Arc::new(Publisher::new(context.clone())), context })
    }

    /// Starts listening for this process's one dispatcher.
    pub async fn signals(&self) -> mpsc::UnboundedReceiver<Signal> {
        let signals = self.signals.subscribe();
        hints::listen(self.context.clone()).await;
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

    pub async fn close(&self) {
        self.db.close().await;
    }
}
