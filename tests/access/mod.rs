//! Keys, roles, modes, the audit log and repeated requests.

mod audit;
mod forgery;
pub mod idempotency;
mod keys;
mod leaked_keys;
mod masking;
mod modes;
mod routes;
mod secrecy;
