//! What runs and decides: transactions that span the store's rooms, loops, caches and signals.
//!
//! `context` is what all of it shares. `handle` is the `Store` that other crates hold, and each room adds the methods
//! for its subject.

pub mod access;
pub mod context;
pub mod events;
pub mod fairness;
pub mod handle;
pub mod health;
pub mod history;
pub mod jobs;
pub mod merchants;
pub mod operator;
pub mod publish;
pub mod queue;
pub mod stats;
#[cfg(test)]
mod testing;
pub mod webhooks;
