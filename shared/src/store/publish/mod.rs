//! From a request or an outbox row to a commit.

pub mod batch_keys;
pub mod outbox;
pub mod premises;
pub mod sources;
