//! What people set up: merchants, their webhooks, keys and sessions.

pub mod erasures;
pub mod event_types;
pub mod health;
pub mod jobs;
pub mod keys;
pub mod leftovers;
pub mod mail;
pub mod merchants;
pub mod outages;
pub mod passes;
pub mod requests;
pub mod routes;
pub mod signing_keys;
pub mod state;
pub mod subscriptions;
pub mod webhooks;
