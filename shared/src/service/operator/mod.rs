//! The installation as a whole, and its background work.

pub mod background;
mod data_keys;
pub mod doctor;
pub mod housekeeping;
pub mod key_reset;
pub mod metrics;
pub mod pause;
pub mod presence;
pub mod traces;
