//! Statistics.

mod figures;
