//! The REST API and dashboard of payhook.
//!
//! Its public items exist for the `payhook` binary.

mod compat;
mod console;
mod dashboard;
mod openapi;
mod ops;
mod problem;
mod request;
mod rest;
mod routes;
mod server;

pub use console::Console;
pub use ops::webhooks::import::{ImportMode, Imported};
pub use ops::{Config, Oidc, Portal};
pub use server::{serve, serve_health};
