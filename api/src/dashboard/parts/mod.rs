//! What pages of every room are made of.

pub mod assets;
pub mod brand;
pub mod code;
pub mod colors;
pub mod fields;
pub mod format;
pub mod labels;
pub mod notice;
pub mod response;
