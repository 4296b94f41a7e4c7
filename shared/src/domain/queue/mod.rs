//! What waits, and who sends it.

pub mod effects;
pub mod peers;
pub mod sending;
