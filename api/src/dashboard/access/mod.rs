//! Who a visitor is, and the pages of keys and of the audit log.

pub mod audit;
pub mod cookies;
pub mod keys;
pub mod protection;
pub mod session;
pub mod tab;
pub mod visit;
