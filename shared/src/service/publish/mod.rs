//! Accepting events. Concurrent publishes join one transaction, which commits as soon as the writer is free.

mod costly_work;
mod duplicates;
mod error;
mod gathering;
pub mod intake;
pub mod outbox;
mod plan;
mod publisher;
mod routing_cache;
mod submission;
mod writer;

pub(crate) use costly_work::CostlyWork;
pub use error::PublishError;
pub(crate) use plan::{Answer, Batch, Plan, Reply};
pub(crate) use publisher::Publisher;
pub(crate) use routing_cache::RoutingCache;
