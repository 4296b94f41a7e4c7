//! Deliveries, their attempts, and how long they are kept.

pub mod archive;
mod held;
pub mod lists;
pub mod retention;
pub mod skip_reason;
