//! Wire protocols, each described by a TOML file. Pure: an event, a key and a time go in; a request or a verdict comes
//! out.

mod catalog;
mod definition;
mod error;
mod fields;
mod file;
mod message;
mod outcome;
mod render;
mod signing;
mod template;
#[cfg(test)]
mod tests;
mod verify;

pub use catalog::{ProviderFileError, Providers};
pub use definition::Provider;
pub use error::RenderError;
pub use message::Message;
pub use outcome::Rejection;
pub use render::{Rebuilt, Rendered};
pub use signing::{SecretError, SigningKey};
pub use verify::{Verification, VerifyError};
