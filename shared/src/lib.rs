//! The domain, providers, store and address guard of payhook.
//!
//! Its public items exist for payhook's own crates, which are released together. Inside it a folder is a layer, which
//! uses only those before it: `base`, `provider`, `domain`, `store`, `service`. This file alone gives the public paths.

mod base;
mod domain;
pub mod provider;
mod service;

pub use base::{clock, crypto, id, json, page, text, time};
pub use domain::{
    audit, brand, bulk, catalogue, channel, credentials, delivery, diagnosis, event, filter, finding, guard, health,
    input, key, mail, mask, mode, routing, signing_key, stats, webhook,
};
pub use service::metrics;

/// Sharing a budget out among merchants.
pub mod share {
    pub use crate::domain::ledger::Ledger;
    pub use crate::service::shares::{Share, Shares};
}

/// The handle to an installation, with what its methods take and give.
pub mod store {
    // The layer of this name: SQL and nothing else. docs/architecture.md explains the tables.
    pub(crate) mod config;
    pub(crate) mod log;
    pub(crate) mod queue;
    pub(crate) mod sql;
    pub(crate) mod stats;

    pub use self::queue::due::LaneRead;
    pub use self::queue::leases::{LeaseLost, Session};
    pub use self::sql::{Copied, CopySource, Database, Engine, Migration, Pooler, Result, Storage, StoreError};
    pub use crate::domain::accepted::{Accepted, DeliveryRef};
    pub use crate::domain::merchant::{Merchant, Profile};
    pub use crate::domain::once::{Answer, Once};
    pub use crate::domain::outage::Outage;
    pub use crate::domain::outbox::RejectedRow;
    pub use crate::domain::overview::Overview;
    pub use crate::domain::pass::{Pass, PassKind};
    pub use crate::domain::peers::Peers;
    pub use crate::domain::recovery::Recovered;
    pub use crate::domain::search::{AuditFilter, DeliveryFilter, EventFilter, WebhookFilter};
    pub use crate::domain::sending::{Job, Outcome, Verdict};
    #[doc(hidden)]
    pub use crate::service::context::Context as Shared;
    pub use crate::service::dispatch::{LaneWork, Poll, Turn, TurnRequest};
    pub use crate::service::handle::Store;
    pub use crate::service::publish::PublishError;
    pub use crate::service::signals::{Offer, Signal};
}
