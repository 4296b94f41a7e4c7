//! Time, ids, text, JSON, paging and encryption: nothing about webhooks.

pub mod clock;
pub mod crypto;
pub mod few;
pub mod id;
pub mod json;
pub mod named;
pub mod page;
pub mod text;
pub mod time;
pub mod trace;
pub(crate) mod xml;
