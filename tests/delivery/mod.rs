//! What the dispatcher sends, when, and what it records.

mod attempts;
mod by_hand;
mod guard;
mod schedule;
mod shutdown;
