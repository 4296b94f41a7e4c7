//! Events, their references and their types.

pub mod erasure;
mod erasure_requests;
pub mod event_types;
