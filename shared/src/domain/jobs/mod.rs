//! Work that takes more than one transaction.

pub mod bulk;
pub mod recovery;
