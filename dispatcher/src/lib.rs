//! The part of payhook that leases, sends and records deliveries.
//!
//! Its public items exist for the `payhook` binary.

mod answer;
mod config;
mod exchange;
mod http;
mod lease;
mod mail;
mod oauth;
mod outcome;
mod preparer;
mod pull;
mod recorder;
mod request;
mod scheduler;
mod sender;
mod target;

use std::sync::Arc;
use std::time::Duration;

pub use self::config::Config;
pub use self::http::{Egress, EgressError};
pub use self::mail::{MailSettings, Mailer};
pub use self::pull::{Acknowledgement, Fetched, Pulling};
pub use self::request::marks;
use payhook_shared::store::{Signal, Store};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::http::Client;
use crate::lease::Lease;
use crate::scheduler::Scheduler;
use crate::sender::Sender;

pub struct Dispatcher {
    store: Store,
    config: Config,
    sender: Arc<Sender>,
}

impl Egress {
    /// Whether a dispatcher could start with these settings. Opens no connection.
    pub fn check(self) -> Result<(), EgressError> {
        Client::new(self).map(drop)
    }
}

impl Dispatcher {
    pub fn new(store: Store, config: Config, egress: Egress) -> Result<Dispatcher, EgressError> {
        let sender = Arc::new(Sender::new(store.clone(), config, Client::new(egress)?));
        Ok(Dispatcher { store, config, sender })
    }

    /// Delivers until `stop`, then finishes and records what is in flight and hands its lanes over.
    pub async fn run(self, stop: CancellationToken) {
        let mut signals = self.store.signals().await;
        let sender = self.sender.clone();
        let _sweeper = AbortOnDropHandle::new(tokio::spawn(async move { sender.client.close_old_connections().await }));
        while !stop.is_cancelled() {
            // A lease that is cut off in its commit would never be given back.
            let patience = async {
                stop.cancelled().await;
                tokio::time::sleep(Duration::from_secs(2)).await;
            };
            let lease = tokio::select! {
                lease = Lease::take(&self.store, self.config.lease) => lease,
                () = patience => return,
                () = discard(&mut signals) => return,
            };
            let session = lease.session;
            let scheduler = Scheduler::new(self.store.clone(), self.config, self.sender.clone(), lease);
            if scheduler.run(&mut signals, &stop).await.is_err() {
                tracing::warn!("lost the lease; what was in flight will be sent again");
            }
            let closed = tokio::select! {
                closed = self.store.close_session(session) => closed,
                () = discard(&mut signals) => return,
            };
            if let Err(error) = closed {
                tracing::warn!(%error, "could not hand the lanes over; they wait for the lease to run out");
            }
        }
    }
}

/// Without a lease nothing can be sent, and offers would pile up. The next scheduler finds their work in the queue.
async fn discard(signals: &mut UnboundedReceiver<Signal>) {
    while signals.recv().await.is_some() {}
}
