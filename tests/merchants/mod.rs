//! Merchants, their brand and their erasure.

mod brand;
mod erasure;
mod reused_names;
