//! What can be done, each thing in one function that checks its `Caller`. REST, the compatibility routes and the
//! dashboard only translate to and from these: `App` keeps the store from them.

pub mod access;
pub mod api_versions;
mod app;
pub mod events;
pub mod history;
pub mod jobs;
pub mod merchants;
pub mod operator;
pub mod publish;
pub mod rejected;
pub mod stats;
pub mod webhooks;

pub use access::caller::{Action, Caller};
pub use app::{App, Config, LIGHT_BYTES, Oidc, Portal};
