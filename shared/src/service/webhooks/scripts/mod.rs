//! Running JavaScript. It happens in child processes, which have no key, no database and no other work, so that no
//! script can hang or crash a server, whatever faults the engine has.

pub mod child;
mod engine;
pub mod wire;
pub mod workers;
