//! Merchants, their brand and their erasure.

pub mod brand;
pub mod merchant;
