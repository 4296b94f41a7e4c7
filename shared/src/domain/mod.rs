//! What payhook deals in, and the rules about it. Pure: no query, no clock, no task.

pub mod accepted;
pub mod alerts;
pub mod delivery;
pub mod effects;
pub mod event;
pub mod filter;
pub mod guard;
pub mod health;
pub mod input;
pub mod key;
pub mod merchant;
pub mod outbox;
pub mod overview;
pub mod pass;
pub mod peers;
pub mod route;
pub mod search;
pub mod sending;
pub mod stats;
pub mod webhook;
