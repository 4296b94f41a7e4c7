//! Webhooks, their secrets and what they subscribe to.

mod address_guard;
mod changes;
mod headers;
mod input;
mod registering;
mod rotation;
mod secrets;
pub mod signing_keys;
mod subscription;
