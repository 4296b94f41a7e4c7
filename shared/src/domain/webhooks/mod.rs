//! Webhooks, their secrets and what they subscribe to.

pub mod address_guard;
pub mod channel;
pub mod credentials;
pub mod filter;
pub mod script;
pub mod secrets;
pub mod signing_key;
pub mod subscription;
pub mod url_typos;
pub mod webhook;
