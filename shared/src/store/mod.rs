//! Everything that touches the database. docs/architecture.md explains the tables.

mod cancel;
mod copy;
mod deliveries;
mod dispatch;
mod effects;
mod erasure;
mod events;
mod housekeeping;
mod keys;
mod merchants;
mod migrate;
mod ordering;
mod outbox;
mod overview;
mod passes;
mod publish;
mod queue;
mod recovery;
mod retention;
mod signals;
mod sql;
mod state;
mod stats;
mod webhooks;

use std::ops::Deref;
use std::sync::Arc;

pub use copy::{Copied, CopySource};
pub use deliveries::DeliveryFilter;
pub use dispatch::{LaneRead, LaneWork, LeaseLost, Outcome, Peers, Poll, Session, Turn, TurnRequest, Verdict};
pub use events::EventFilter;
pub use merchants::Merchant;
pub use migrate::Migration;
pub use outbox::RejectedRow;
pub use overview::{Overview, Storage};
pub use passes::{Pass, PassKind};
pub use publish::{Accepted, DeliveryRef, PublishError};
pub use queue::Job;
pub use signals::{Offer, Signal};
pub use sql::{Database, Engine, Result, StoreError};

use crate::clock::Clock;
use crate::crypto::{Cipher, MasterKey};
use crate::metrics::Metrics;
use crate::provider::Providers;

/// A cheap handle; clones share everything.
#[derive(Clone)]
pub struct Store(Arc<Shared>);

#[doc(hidden)]
pub struct Shared {
    db: Database,
    clock: Clock,
    cipher: Cipher,
    providers: Providers,
    metrics: Metrics,
    signals: signals::Signals,
    publishing: publish::Publishing,
}

impl Deref for Store {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Store {
    /// Opens a migrated database, and starts the task that sends hints.
    pub async fn open(db: Database, master_key: &MasterKey, providers: Providers) -> Result<Store> {
        let cipher = state::unlock(&db, master_key).await?;
        let (signals, hints) = signals::Signals::new();
        let publishing = publish::Publishing::new();
        let (clock, metrics) = (Clock::default(), Metrics::new());
        let store = Store(Arc::new(Shared { db, clock, cipher, providers, metrics, signals, publishing }));
        store.follow_database_clock().await?;
        tokio::spawn(store.clone().broadcast_hints(hints));
        Ok(store)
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
