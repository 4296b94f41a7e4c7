//! What waits: deliveries, their lanes and the dispatchers' leases.

pub mod cancel;
pub mod due;
pub mod held;
pub mod lanes;
pub mod leases;
pub mod misdated;
pub mod ordering;
pub mod receipts;
pub mod record;
pub mod rows;
pub mod scripted;
pub mod wakeups;
