//! Events, their references and their types.

pub mod event;
pub mod event_types;
pub mod openapi;
pub mod redaction;
pub mod reference;
pub mod schema;
mod subschemas;
