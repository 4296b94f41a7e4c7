//! Drives the real program: real processes, databases and sockets. `support` is the harness.

#![allow(clippy::unwrap_used)]

mod support;

mod harness;
mod interop;
mod providers;
mod trying;
