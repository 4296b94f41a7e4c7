//! Event types.

mod event_types;
mod openapi;
