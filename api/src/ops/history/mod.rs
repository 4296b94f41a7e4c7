//! Deliveries and their attempts.

pub mod deliveries;
pub mod request;
