//! Sending again, cancelling and recovering.

mod bulk;
mod by_hand;
mod crashes;
mod recovery;
mod retry_and_replay;
