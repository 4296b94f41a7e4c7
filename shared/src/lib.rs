//! The domain, providers, store and address guard of payhook.
//!
//! Its public items exist for payhook's own crates, which are released together.

pub mod clock;
pub mod crypto;
pub mod delivery;
pub mod event;
pub mod filter;
pub mod guard;
pub mod health;
pub mod id;
pub mod input;
pub mod json;
pub mod key;
pub mod metrics;
mod named;
pub mod page;
pub mod provider;
pub mod stats;
pub mod store;
pub mod text;
pub mod time;
pub mod webhook;
