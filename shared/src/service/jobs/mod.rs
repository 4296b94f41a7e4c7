//! Work that takes more than one transaction. A job is a row, and each step commits its progress with its work, so
//! any process can take the next one. The request that made a job takes its steps; housekeeping takes any left over.

mod backfill;
mod bulk;
mod erase;
mod recover;
mod reorder;
mod requests;
mod runner;
mod spread;
mod sweep;
mod task;

pub(super) use reorder::Reorder;
pub(super) use runner::{see_through, step_each};
pub(super) use spread::Spread;
pub(super) use task::start;
