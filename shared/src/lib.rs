//! The domain, providers, store and address guard of payhook.

pub mod filter;
pub mod guard;
pub mod json;
pub mod provider;
pub mod text;
