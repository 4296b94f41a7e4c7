//! Deliveries, their attempts, and how long they are kept.

pub mod archive;
pub mod attempts;
pub mod deliveries;
mod header_codes;
pub mod links;
pub mod order;
pub mod provider_files;
pub mod removal;
pub mod search;
pub mod tombstones;
