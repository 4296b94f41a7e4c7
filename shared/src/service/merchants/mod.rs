//! Merchants, their brand and their erasure.

pub mod alias_cache;
pub mod erasure;
pub mod erasure_job;
pub mod profiles;
pub mod scrub;
