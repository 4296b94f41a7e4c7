//! Accepting events. Each request routes its own, and one writer commits all that have gathered as soon as it is free.

mod draft;
mod duplicates;
mod error;
mod gathering;
pub mod intake;
pub mod outbox;
mod plan;
mod publisher;
pub mod routing_cache;
pub mod sequence;
mod sources;
mod submission;
mod writer;

pub use error::PublishError;
pub(crate) use plan::insert_alerts;
pub(crate) use publisher::Publisher;
