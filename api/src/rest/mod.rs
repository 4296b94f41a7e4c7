//! The REST API: a file of routes for each resource, in its room.

pub mod access;
pub mod api_versions;
pub mod events;
pub mod history;
pub mod jobs;
pub mod merchants;
pub mod operator;
pub mod publish;
pub mod stats;
pub mod webhooks;
