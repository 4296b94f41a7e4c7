//! Webhooks, their secrets and what they subscribe to.

pub mod changes;
pub mod signing_keys;
