//! Delivery controls, each across two dispatchers and a restart where those can bear on it.

mod alerts;
mod egress;
mod headers;
mod matching;
mod ordering;
mod outbox;
mod pace;
mod pausing;
mod recovery;
mod scheduling;
