//! Accepting events. Concurrent publishes join one transaction, which commits as soon as the writer is free.

mod directory;
mod earlier;
mod plan;
mod publisher;
mod submission;
mod writer;

pub(super) use directory::Directory;
pub(super) use plan::Plan;
pub(super) use publisher::Publisher;
pub use submission::PublishError;
