//! Accepting events. Concurrent publishes join one transaction, which commits as soon as the writer is free.

mod directory;
mod earlier;
mod error;
mod gathering;
mod homework;
mod plan;
mod publisher;
mod submission;
mod writer;

pub(super) use directory::Directory;
pub use error::PublishError;
pub(super) use homework::Homework;
pub(super) use plan::{Answer, Batch, Plan, Reply};
pub(super) use publisher::Publisher;
