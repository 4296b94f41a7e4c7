//! The portal as a platform's own: the event catalogue, the brand, mail, code to copy, and recovery.

mod catalogue;
mod mail;
mod recovery;
mod settings;
mod snippets;
