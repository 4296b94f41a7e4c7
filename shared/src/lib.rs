//! The domain, providers, store and address guard of payhook.
//!
//! Its public items exist for payhook's own crates, which are released together. Inside it a folder is a layer, which
//! uses only those before it: `base`, `provider`, `domain`, `store`, `service`. This file alone gives the public paths.

mod base;
mod domain;
pub mod provider;
mod service;

pub use base::{clock, crypto, id, json, page, text, time, trace};
pub use domain::access::{audit, key, mask, mode};
pub use domain::events::{event, event_types as catalogue, openapi, redaction};
pub use domain::health::{failing as health, mail};
pub use domain::history::{delivery, diagnosis, skip_reason as routing};
pub use domain::input;
pub use domain::jobs::bulk;
pub use domain::merchants::brand;
pub use domain::operator::doctor as finding;
pub use domain::stats::figures as stats;
pub use domain::webhooks::{address_guard as guard, channel, credentials, filter, signing_key, webhook};
pub use service::operator::{metrics, traces};

/// How long history is kept, and where it goes then.
pub mod retention {
    pub use crate::service::history::archive::{Archive, Wanted};
    pub use crate::service::history::retention::Retention;
}

/// Scripts that give an event's data another shape.
pub mod script {
    pub use crate::domain::webhooks::script::{ApiVersion, ScriptKind, Shape, next_try};
    pub use crate::service::webhooks::scripts::child::work_if_asked;
}

/// Sharing a budget out among merchants.
pub mod share {
    pub use crate::domain::fairness::fair_share::Ledger;
    pub use crate::service::fairness::fair_semaphore::{Share, Shares};
}

/// The handle to an installation, with what its methods take and give.
pub mod store {
    // The layer of this name: SQL and nothing else. docs/architecture.md explains the tables.
    pub(crate) mod access;
    pub(crate) mod events;
    pub(crate) mod health;
    pub(crate) mod history;
    pub(crate) mod jobs;
    pub(crate) mod merchants;
    pub(crate) mod operator;
    pub(crate) mod publish;
    pub(crate) mod queue;
    pub(crate) mod sql;
    pub(crate) mod state;
    pub(crate) mod stats;
    pub(crate) mod webhooks;

    pub use self::queue::due::LaneRead;
    pub use self::queue::leases::{LeaseLost, Session};
    pub use self::sql::{Copied, CopySource, Database, Engine, Migration, Pooler, Result, Storage, StoreError};
    pub use crate::domain::access::idempotency::{Answer, Once};
    pub use crate::domain::access::session::{Pass, PassKind};
    pub use crate::domain::health::outage::Outage;
    pub use crate::domain::history::search::{AuditFilter, DeliveryFilter, EventFilter, WebhookFilter};
    pub use crate::domain::jobs::recovery::Recovered;
    pub use crate::domain::merchants::merchant::{LockedField, Merchant, Profile};
    pub use crate::domain::operator::node::Node;
    pub use crate::domain::operator::overview::Overview;
    pub use crate::domain::publish::accepted::{Accepted, DeliveryRef};
    pub use crate::domain::publish::outbox::RejectedRow;
    pub use crate::domain::publish::source::{SourceMessage, SourceState};
    pub use crate::domain::queue::peers::Peers;
    pub use crate::domain::queue::sending::{DueDelivery, DueDelivery as Job, Outcome, Receipt, Verdict};
    #[doc(hidden)]
    pub use crate::service::context::Context as Shared;
    pub use crate::service::handle::Store;
    pub use crate::service::publish::PublishError;
    pub use crate::service::queue::wake::local::{Offer, Signal};
    pub use crate::service::queue::{LaneWork, Poll, Turn, TurnRequest};
}
