//! What payhook deals in, and the rules about it. Pure: no query, no clock, no task.

pub mod access;
pub mod events;
pub mod fairness;
pub mod health;
pub mod history;
pub mod input;
pub mod jobs;
pub mod merchants;
pub mod operator;
pub mod publish;
pub mod queue;
pub mod stats;
pub mod webhooks;
