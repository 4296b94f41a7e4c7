//! The archive: history in object storage, written before retention drops it.

mod bucket;
mod reading;
mod writing;

pub use bucket::Archive;
pub use reading::Wanted;
