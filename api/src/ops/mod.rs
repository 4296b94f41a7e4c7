//! What can be done, each thing in one function that checks its `Caller`. REST, the compatibility routes and the
//! dashboard only translate to and from these: `App` keeps the store from them.

mod app;
pub mod audit;
mod caller;
pub mod deliveries;
pub mod event_types;
pub mod events;
pub mod installation;
pub mod jobs;
pub mod keys;
pub mod merchants;
pub mod once;
pub mod passes;
pub mod providers;
pub mod publish;
pub mod signing_keys;
pub mod stats;
pub mod webhooks;

pub use app::{App, Config, LIGHT_BYTES, Portal};
pub use caller::{Action, Caller};
