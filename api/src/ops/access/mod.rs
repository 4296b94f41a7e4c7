//! Callers, keys, sessions, the audit log and repeated requests.

pub mod audit;
pub mod caller;
pub mod idempotency;
pub mod keys;
pub mod oidc;
pub mod sessions;
