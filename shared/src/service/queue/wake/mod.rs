//! Waking dispatchers, in this process and in others.

pub mod local;
pub mod remote;
