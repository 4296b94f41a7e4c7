//! What happened: events, their deliveries and the attempts.

pub mod attempts;
pub mod audit;
pub mod batch_keys;
pub mod deliveries;
pub mod events;
pub mod links;
pub mod names;
pub mod order;
pub mod references;
pub mod removal;
pub mod search;
pub mod types;
