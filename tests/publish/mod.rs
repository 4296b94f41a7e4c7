//! From a request or an outbox row to a commit.

mod durability;
mod intake;
mod outbox;
