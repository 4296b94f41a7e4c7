//! Webhooks, their secrets and what they subscribe to.

mod bulk;
pub mod changes;
pub mod scripts;
mod shaping;
pub mod signing_keys;
