//! The REST API and dashboard of payhook.
//!
//! Its public items exist for the `payhook` binary.

mod app;
mod auth;
mod body;
mod compat;
mod dashboard;
mod deliveries;
mod events;
mod health;
mod keys;
mod observe;
mod openapi;
mod operator;
mod params;
mod portal_links;
mod problem;
mod providers;
mod routes;
mod server;
mod stats;
mod webhooks;

pub use app::Config;
pub use server::{serve, serve_health};
