//! Sharing budgets out among merchants.

pub mod fair_share;
