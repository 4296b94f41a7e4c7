//! The installation as a whole, and its background work.

pub mod doctor;
pub mod node;
pub mod overview;
