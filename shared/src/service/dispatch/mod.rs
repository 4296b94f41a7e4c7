//! What a dispatcher asks of the installation.

mod read;
mod record;
mod session;
mod turn;

pub use read::LaneWork;
pub(super) use turn::fold_neglected_wakeups;
pub use turn::{Poll, Turn, TurnRequest};
