//! Deliveries, their attempts, and how long they are kept.

pub mod delivery;
pub mod diagnosis;
pub mod record;
pub mod search;
pub mod skip_reason;
pub mod wait_reason;
