//! Deliveries, their attempts, finding them, and how long they are kept.

mod attempts;
mod lists;
mod retention;
mod search;
