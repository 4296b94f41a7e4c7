//! The installation as a whole.

pub mod nodes;
