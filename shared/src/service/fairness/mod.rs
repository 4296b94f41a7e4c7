//! Sharing budgets out among merchants.

pub mod budgets;
pub mod fair_semaphore;
pub mod keyed_mutex;
