//! Work that takes more than one transaction. A job is a row, and each step commits its progress with its work, so
//! any process can take the next one. The request that made a job takes its steps; housekeeping takes any left over.

mod backfill;
mod bulk;
pub mod erase_reference;
mod orders;
mod recover;
mod reorder;
mod requests;
pub mod reseal;
mod runner;
mod spread;
mod sweep;
pub mod task;

pub(crate) use reorder::Reorder;
pub(crate) use runner::{count_unknown, keep_running, see_through};
pub(crate) use spread::Spread;
pub(crate) use task::start;
