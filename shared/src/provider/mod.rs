//! Wire protocols, each described by a TOML file. Pure: an event, a key and a time go in; a request or a verdict comes
//! out.
//!
//! A file's keys (`file`) are compiled (`syntax`, `builder`, `compile`) into a `graph`, which a `scope` works out for
//! one request: forwards to `render` it, and from a `reading` of it to `verify` it.

mod builder;
mod capture;
mod ciphers;
mod comparison;
mod compile;
mod definition;
mod digests;
mod error;
mod facts;
mod fields;
mod file;
mod functions;
mod graph;
mod key_pair;
mod message;
mod outcome;
mod reading;
mod recipe;
mod registry;
mod render;
mod schedule;
mod scope;
mod secret;
mod signing;
mod syntax;
#[cfg(test)]
mod tests;
mod value;
mod vectors;
mod verify;
mod warnings;

pub use definition::Provider;
pub use error::{RenderError, Unsendable};
pub use file::{ValueRule, is_name};
pub use key_pair::{KeyAlgorithm, KeyPair};
pub(crate) use key_pair::{read_private_pem, tidy_pem};
pub use message::{Message, Recipient};
pub use outcome::Rejection;
pub use reading::{Received, VerifyError};
pub use recipe::Recipe;
pub use registry::{ProviderFileError, Providers};
pub use render::{Rebuilt, Rendered};
pub use secret::{SecretError, SigningKey};
pub use signing::Keys;
pub use verify::Verification;
