//! Keys, roles, modes, sessions, the audit log and repeated requests.

pub mod audit;
pub mod idempotency;
pub mod key;
pub mod mask;
pub mod mode;
pub mod session;
