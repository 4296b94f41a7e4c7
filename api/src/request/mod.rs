//! What every route does with a request: its caller, body, parameters, id and repeats.

pub mod auth;
pub mod body;
pub mod idempotency;
pub mod observe;
pub mod params;
pub mod typed;
