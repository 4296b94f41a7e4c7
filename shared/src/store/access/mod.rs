//! Keys, roles, modes, sessions, the audit log and repeated requests.

pub mod audit;
pub mod data_keys;
pub mod idempotency;
pub mod keys;
pub mod resealing;
pub mod sessions;
