//! Deliveries and their attempts.

pub mod deliveries;
