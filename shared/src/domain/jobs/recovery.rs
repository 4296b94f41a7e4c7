//! What a bulk retry or a replay comes to.

use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub struct Recovered {
    /// The deliveries that were queued or made due.
    pub queued: u64,
    /// Those, queued or left out, of whose key a later event had already succeeded.
    pub overtaken: u64,
}
