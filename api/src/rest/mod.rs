//! The REST API: a file of routes for each resource.

pub mod audit;
pub mod deliveries;
pub mod event_types;
pub mod events;
pub mod health;
pub mod jobs;
pub mod keys;
pub mod merchants;
pub mod operator;
pub mod portal_links;
pub mod providers;
pub mod publish;
pub mod secrets;
pub mod sending;
pub mod signing_keys;
pub mod stats;
pub mod webhooks;
