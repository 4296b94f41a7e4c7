//! Events, their references and their types.

pub mod erasure;
pub mod event_types;
