//! From a request or an outbox row to a commit.

pub mod accepted;
pub mod outbox;
pub mod source;
