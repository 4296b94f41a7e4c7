//! The tests behind docs/guarantees.md.

mod bounds;
mod changes;
mod clocks;
mod connections;
mod database;
mod durability;
mod fault_run;
mod isolation;
mod leases;
mod poison;
mod races;
pub mod receivers;
pub mod rig;
