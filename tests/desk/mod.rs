//! What the support desk and whoever is on call ask for.

mod audit;
mod console;
mod figures;
mod finding;
mod jobs;
mod keys;
mod transfer;

const LONG_AGO: &str = "2020-01-01T00:00:00Z";
