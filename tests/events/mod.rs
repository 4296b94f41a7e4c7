//! Event types.

mod event_types;
