//! Statistics.

pub mod figures;
