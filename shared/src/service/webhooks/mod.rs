//! Webhooks, their secrets and what they subscribe to.

mod bulk;
pub mod changes;
pub mod signing_keys;
