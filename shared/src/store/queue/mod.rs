//! What waits: deliveries, their lanes, the dispatchers' leases and the outbox.

pub mod cancel;
pub mod due;
pub mod lanes;
pub mod leases;
pub mod ordering;
pub mod outbox;
pub mod record;
pub mod recovery;
pub mod rows;
pub mod wakeups;
