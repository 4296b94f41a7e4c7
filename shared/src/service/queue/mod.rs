//! What waits, and who sends it.

pub mod cancel;
mod claim;
mod leases;
mod misdated;
mod pull;
mod read;
mod record;
pub mod wake;

pub(crate) use claim::fold_neglected_wakeups;
pub use claim::{Poll, Turn, TurnRequest};
pub(crate) use misdated::bring_misdated_forward;
pub use read::LaneWork;
