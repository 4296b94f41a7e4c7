//! Deliveries, their attempts, and finding them.

pub mod advice;
pub mod delivery;
pub mod export;
pub mod log;
pub mod search;
pub mod sent;
