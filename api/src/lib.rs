//! The REST API and dashboard of payhook.
//!
//! Its public items exist for the `payhook` binary.

mod app;
mod auth;
mod body;
<<<<<<< HEAD
mod compat;
=======
mod dashboard;
>>>>>>> 28d6f98 (Add the dashboard and portal links)
mod deliveries;
mod events;
mod health;
mod keys;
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
