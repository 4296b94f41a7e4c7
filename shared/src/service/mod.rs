//! What runs and decides: transactions that span the store's rooms, loops, caches and signals.
//!
//! `context` is what all of it shares. `handle` is the `Store` that other crates hold, and each file after it adds the
//! methods for one subject.

mod budgets;
mod cancel;
mod catalogue;
mod checks;
pub mod context;
pub mod dispatch;
mod emergency;
mod events;
pub mod handle;
mod hints;
mod housekeeping;
mod jobs;
mod key_uses;
mod keys;
mod mail;
mod merchant_names;
mod merchants;
pub mod metrics;
mod once;
mod outages;
mod outbox;
mod pacing;
pub mod publish;
mod reading;
mod retention;
mod rules;
mod scrub;
pub mod shares;
pub mod signals;
mod signing_keys;
mod support;
mod turns;
mod webhooks;
