//! The overview and its figures.

pub mod chart;
pub mod figures;
pub mod overview;
