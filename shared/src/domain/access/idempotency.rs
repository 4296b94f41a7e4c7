//! A request that is to take effect once, however often it is sent.

use serde::{Deserialize, Serialize};
use uuid::Uuid;

/// The same for each run of the request, so that a run after a crash finds or makes what the first one did.
#[derive(Clone, Copy)]
pub struct Once {
    pub id: Uuid,
    /// Random bytes for a secret that the request generates.
    pub seed: [u8; 32],
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Answer {
    pub status: u16,
    pub body: String,
    /// The answer is erased with this merchant.
    pub merchant_id: Option<String>,
}
