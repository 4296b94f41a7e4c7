//! What a dispatcher asks of the database.

mod alerts;
mod read;
mod record;
mod session;
mod turn;

pub use read::{LaneRead, LaneWork};
pub use record::{Outcome, Verdict};
pub use session::{LeaseLost, Session};
pub use turn::{Peers, Poll, Turn, TurnRequest};
