//! What a merchant is told of outages.

pub mod alerts;
