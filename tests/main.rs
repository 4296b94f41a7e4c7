//! Drives the real program: real processes, databases and sockets. `support` is the harness.

#![allow(clippy::unwrap_used)]

mod support;

mod api;
mod controls;
mod dashboard;
mod delivery;
mod desk;
mod guarantees;
mod harness;
mod interop;
mod layout;
mod main_job;
mod model;
mod money;
mod neighbours;
mod operations;
mod plans;
mod portal;
mod postgres;
mod providers;
mod reach;
mod startup;
mod svix;
mod trying;
