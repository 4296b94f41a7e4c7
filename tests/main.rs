//! Drives the real program: real processes, databases and sockets. `support` is the harness.

#![allow(clippy::unwrap_used)]

mod access;
mod api;
mod dashboard;
mod database;
mod events;
mod fairness;
mod fault_run;
mod harness;
mod health;
mod history;
mod interop;
mod jobs;
mod layout;
mod main_job;
mod manual;
mod merchants;
mod model;
mod operator;
mod privacy;
mod providers;
mod publish;
mod queue;
mod rig;
mod sending;
mod shapes;
mod sources;
mod stats;
mod support;
mod svix;
mod webhooks;
