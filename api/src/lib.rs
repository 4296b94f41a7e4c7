//! The REST API and dashboard of payhook.
//!
//! Its public items exist for the `payhook` binary.

mod auth;
mod body;
mod compat;
mod console;
mod dashboard;
mod observe;
mod openapi;
mod ops;
mod params;
mod problem;
mod repeatable;
mod rest;
mod routes;
mod server;
mod typed;

pub use console::Console;
pub use ops::webhooks::transfer::Imported;
pub use ops::{Config, Portal};
pub use server::{serve, serve_health};
