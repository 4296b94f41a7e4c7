//! Keys, portal links and the audit log.

pub mod audit;
pub mod keys;
pub mod portal_links;
